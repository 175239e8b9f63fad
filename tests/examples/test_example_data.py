import gzip

import numpy as np
import pytest
import scipy.fft
import torch
from PIL import Image

from common import data
from common.data import crop_and_flip
from common.studies.rival_encoders import dct_coefficients

ANNOTATIONS = "val_0.JPEG\tn02\t0\t0\t7\t7\nval_1.jpg\tn01\t1\t1\t6\t6\n"


def picture(path, mode="RGB", colour="white"):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.new(mode, (8, 10), colour).save(path)


@pytest.fixture
def tiny(tmp_path):
    """TinyImageNet's layout, as untidy as real copies are."""
    picture(tmp_path / "train/n01/images/a.JPEG")
    picture(tmp_path / "train/n02/images/grey.JPEG", "L", 128)
    picture(tmp_path / "train/n02/images/z.PNG", "I;16", 0x4000)
    picture(tmp_path / "val/images/val_0.JPEG")
    picture(tmp_path / "val/images/val_1.jpg", "L")
    picture(tmp_path / "test/images/unlabelled.JPEG")
    picture(tmp_path / "train/.ipynb_checkpoints/a.png")
    for stray in ("train/.DS_Store", "train/n01/n01_boxes.txt", "train/n01/images/._a.JPEG", "val/images/Thumbs.db"):
        (tmp_path / stray).write_bytes(b"\0stray")
    (tmp_path / "val/val_annotations.txt").write_text(ANNOTATIONS)
    return tmp_path


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_tinyimagenet(tiny, encoding, newline):
    (tiny / "val/val_annotations.txt").write_text(ANNOTATIONS + "\n", encoding, newline=newline)
    train, test = data.load(str(tiny), 4)
    assert (train.labels.tolist(), test.labels.tolist()) == ([0, 1, 1], [1, 0])
    assert train.pixels.shape == (3, 3, 4, 4)
    assert train.pixels[:, 2, 0, 0].tolist() == [255, 128, 64]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ANNOTATIONS.replace("n01", "n09"), "line 2"),
        ("val_0.JPEG\tn02", "val_1.jpg"),
        (ANNOTATIONS + "val_0.JPEG n01", "line 3"),
    ],
)
def test_bad_annotations(tiny, text, message):
    (tiny / "val/val_annotations.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        data.load(str(tiny))


def test_a_corrupt_image_is_named(tiny):
    path = tiny / "train/n01/images/a.JPEG"
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match=r"a\.JPEG is not an image file"):
        data.load(str(tiny))


def test_image_folders_with_and_without_a_test_split(tmp_path):
    for index in range(20):
        picture(tmp_path / "train" / "ab"[index // 10] / f"{index}.png")
    train, test = data.load(str(tmp_path / "train"))
    assert (len(train), test.labels.tolist()) == (18, [0, 1])
    picture(tmp_path / "test/b/only.png")
    train, test = data.load(str(tmp_path))
    assert (len(train), test.labels.tolist()) == (20, [1])


def test_npz_idx_and_torchvision(tmp_path):
    pixels, labels = np.arange(3 * 28 * 28).astype(np.uint8).reshape(3, 28, 28), np.array([2, 0, 1], np.uint8)
    np.savez(tmp_path / "set.npz", x_train=pixels, y_train=labels, x_test=pixels[..., None], y_test=labels[:, None])
    raw = tmp_path / "MNIST" / "raw"
    raw.mkdir(parents=True)
    for prefix in ("train", "t10k"):
        for name, array in (("images", pixels), ("labels", labels)):
            content = np.array([0x800 + array.ndim, *array.shape], ">u4").tobytes() + array.tobytes()
            (raw / f"{prefix}-{name}-idx{array.ndim}-ubyte").write_bytes(content)
            (tmp_path / f"{prefix}-{name}-idx{array.ndim}-ubyte.gz").write_bytes(gzip.compress(content))
    for source in (tmp_path / "set.npz", tmp_path, raw, "mnist"):
        for split in data.load(str(source), root=tmp_path):
            assert split.pixels.equal(torch.from_numpy(pixels)[:, None])
            assert split.labels.tolist() == [2, 0, 1]


def test_bad_sources(tmp_path):
    np.savez(tmp_path / "other.npz", images=np.zeros(1))
    with pytest.raises(ValueError, match="x_train"):
        data.load(str(tmp_path / "other.npz"))
    with pytest.raises(FileNotFoundError, match="--data"):
        data.load(str(tmp_path / "absent"))


def test_augmentation_moves_and_mirrors():
    dot = torch.zeros(2000, 1, 32, 32, dtype=torch.uint8)
    dot[..., 10, 5] = 1
    _, _, rows, columns = crop_and_flip(dot).nonzero().T
    assert rows.unique().tolist() == list(range(6, 15))
    assert columns.unique().tolist() == [*range(1, 10), *range(22, 31)]


def test_resized_crops_are_drawn_for_each_image():
    ramp = torch.arange(0, 256, 4, dtype=torch.uint8).expand(100, 3, 64, 64)
    found = data.resized_crop_and_flip(ramp)
    assert (found.shape, found.dtype) == (ramp.shape, ramp.dtype)
    rises = found[:, 0, 0, -1].int() - found[:, 0, 0, 0]
    assert rises.min() < -200 < 200 < rises.max()
    assert rises.abs().min() < 100


def test_shuffling_in_place_keeps_each_image_with_its_label():
    split = data.Split(torch.arange(50, dtype=torch.uint8).view(-1, 1, 1, 1).repeat(1, 3, 4, 5), torch.arange(50))
    sample = split.sample(10)
    split.shuffle_()
    assert split.labels[:10].equal(sample.labels)
    assert (split.pixels == split.labels.view(-1, 1, 1, 1)).all()


def test_distortion_changes_each_image_in_its_own_way_and_never_wraps_around():
    halves = torch.zeros(200, 3, 16, 24, dtype=torch.uint8)
    halves[..., 12:] = 255
    found = data.distort(halves)
    assert (found.shape, found.dtype) == (halves.shape, halves.dtype)
    assert len(found.flatten(1).unique(dim=0)) > 150
    assert found[..., :6].max() < 192
    assert found[..., 18:].min() > 64


def test_the_coefficient_baseline_is_the_dct():
    x = torch.rand(1, 1, 4, 8)
    np.testing.assert_allclose(
        dct_coefficients(x)[0, 0, :, 4:], scipy.fft.dctn(x[0, 0, :, 4:].numpy(), norm="ortho") / 4, atol=1e-6
    )
