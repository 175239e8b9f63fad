"""Folders as people have them give what a clean folder gives, or a message that names the cause."""

import shutil

import numpy as np
import pytest
import torch
from PIL import Image

from common import data
from common.data.class_names import class_names

CLASSES = ("cat", "dog", "train")  # The last is a vehicle.


def fill(folder, count=12, seed=0):
    random = np.random.default_rng(seed)
    for name in CLASSES:
        (folder / name).mkdir(parents=True)
        for index in range(count):
            Image.fromarray(random.integers(0, 256, (4, 4), np.uint8)).save(folder / name / f"{index:02}.png")
    return folder


def assert_same(found, expected):
    for ours, theirs in zip(data.load(str(found), 4), data.load(str(expected), 4), strict=True):
        assert ours.classes == CLASSES
        assert ours.pixels.equal(theirs.pixels)
        assert ours.labels.equal(theirs.labels)


@pytest.mark.parametrize("wrapper", ["", "archive/data"])
@pytest.mark.parametrize(
    ("train", "test"),
    [("Train", "Test"), ("train", "valid"), ("training", "Validation"), ("seg_train/seg_train", "seg_test/seg_test")],
)
def test_any_spelling_of_the_splits_at_any_depth(tmp_path, wrapper, train, test):
    for root, names in ((tmp_path / "clean", ("train", "test")), (tmp_path / "theirs" / wrapper, (train, test))):
        for seed, name in enumerate(names):
            fill(root / name, seed=seed)
    assert_same(tmp_path / "theirs", tmp_path / "clean")
    assert [len(each) for each in data.load(str(tmp_path / "theirs"), 4)] == [36, 36]


def test_class_folders_one_level_down(tmp_path):
    assert_same(fill(tmp_path / "high" / "photos").parent, fill(tmp_path / "clean"))


@pytest.mark.parametrize(
    ("folders", "message"), [(["test"], "one train folder"), (["train", "val", "valid"], "at most one")]
)
def test_splits_that_make_no_sense(tmp_path, folders, message):
    for name in folders:
        fill(tmp_path / name, 1)
    with pytest.raises(ValueError, match=message):
        data.load(str(tmp_path))


def test_one_class_is_refused(tmp_path):
    shutil.copytree(fill(tmp_path / "all") / "cat", tmp_path / "one" / "cat")
    with pytest.raises(ValueError, match="only the class cat"):
        data.load(str(tmp_path / "one"))


@pytest.mark.parametrize(("suffix", "scale", "dtype"), [("pgm", 257, np.uint16), ("tif", 1 / 255, np.float32)])
def test_deeper_images(tmp_path, suffix, scale, dtype):
    for path in list(fill(tmp_path / "deep").rglob("*.png")):
        values = (np.asarray(Image.open(path)).astype(float) * scale).astype(dtype)
        if suffix == "pgm":
            path.with_suffix(".pgm").write_bytes(b"P5 4 4 65535\n" + values.astype(">u2").tobytes())
        else:
            Image.fromarray(values).save(path.with_suffix(".tif"))
        path.unlink()
    assert_same(tmp_path / "deep", fill(tmp_path / "clean"))


def test_floats_on_another_scale_are_named(tmp_path):
    Image.fromarray(np.full((4, 4), 300, np.float32)).save(fill(tmp_path) / "cat" / "depth.tif")
    with pytest.raises(ValueError, match=r"depth\.tif.*300.*scale"):
        data.load(str(tmp_path))


@pytest.mark.parametrize("name", ["{} 2", "{} (1)", "{} - Copy", "{} copy 2", "Copy of {}"])
def test_copies_are_left_out(tmp_path, name):
    for path in list(fill(tmp_path / "copied").rglob("0*.png")):
        shutil.copy(path, path.with_stem(name.format(path.stem)))
    with pytest.warns(UserWarning, match="30 files are copies"):
        assert_same(tmp_path / "copied", fill(tmp_path / "clean"))


def test_training_images_that_are_in_the_test_folder_are_named(tmp_path):
    shutil.copy(fill(tmp_path / "test", seed=1) / "cat" / "00.png", fill(tmp_path / "train") / "cat" / "extra.png")
    with pytest.warns(UserWarning, match="1 test images are copies of training images"):
        assert len(data.load(str(tmp_path))[0]) == 37


def test_validation_images_of_a_folder_are_of_every_class_and_keep_its_names(tmp_path):
    train, validation = data.load(str(fill(tmp_path, 60)), 4)[0].hold_out(100)
    assert (len(train), len(validation), len(validation.labels.unique())) == (146, 16, 3)
    assert class_names("cifar10", train) == list(CLASSES)
    assert class_names("cifar10", data.Split(train.pixels, train.labels)) is None


def test_shuffled_data_keeps_its_last_images_for_validation():
    split = data.Split(torch.zeros(50000, 1, 1, 1), torch.randint(100, (50000,)))
    assert split.hold_out(2000)[1].labels.equal(split.labels[-2000:])
