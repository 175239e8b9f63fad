"""A picture file becomes the same pixels at every entry."""

import io
import struct

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, Subset
from torchvision import transforms
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

import dct_encode
from dct_encode import evaluate, models
from dct_encode.data.batches import pairs
from dct_encode.data.preprocessing import read_pixels
from dct_encode.network.module import reader_for

BAR = np.zeros((8, 12), bool)
BAR[2:4, 1:9] = True


def rgba(ink, hidden):
    return Image.fromarray(np.dstack([*[np.where(BAR, ink, hidden)] * 3, BAR * 255]).astype(np.uint8))


def keyed(mode, ink, key):
    return Image.fromarray(np.where(BAR, ink, key).astype(np.uint8)).convert(mode)


def deep(dtype, bar, ground):
    return Image.fromarray(np.where(BAR, bar, ground).astype(dtype))


# A file's name: its picture, how it is saved, and the values of its bar and of its ground.
FILES = {
    "black ink.png": (rgba(0, 0), {}, 0, 1),
    "white icon.png": (rgba(255, 255), {}, 1, 0),
    "grey icon.png": (rgba(128, 128), {}, 128 / 255, 0),
    "white icon.webp": (rgba(255, 255), {"lossless": True}, 1, 0),
    "grey and alpha.png": (rgba(0, 0).convert("LA"), {}, 0, 1),
    "rgb key.png": (keyed("RGB", 0, 7), {"transparency": (7, 7, 7)}, 0, 1),
    "grey key.png": (keyed("L", 255, 250), {"transparency": 250}, 1, 0),
    "key.gif": (keyed("P", 0, 7), {"transparency": 7}, 0, 1),
    "16 bits.png": (deep(np.uint16, 900, 300), {}, 900 / 65535, 300 / 65535),
    "16-bit key.png": (deep(np.uint16, 900, 300), {"transparency": 300}, 900 / 65535, 1),
    "16 bits.pgm": (deep(np.uint16, 60000, 300), {}, 60000 / 65535, 300 / 65535),
    "big-endian.tif": (deep(">u2", 60000, 300), {}, 60000 / 65535, 300 / 65535),
    "int16.tif": (deep(np.uint16, 275, 65536 - 985), {"tiffinfo": {339: 2}}, 275, -985),
    "int32.tif": (deep(np.int32, 100000, -70000), {}, 100000, -70000),
    "float.tif": (deep(np.float32, 0.25, -3), {}, 0.25, -3),
}
TO_TENSOR = transforms.ToTensor()
FORMS = {
    "path": lambda root: root,
    "text": str,
    "ImageFolder": ImageFolder,
    "ToTensor": lambda root: ImageFolder(root, TO_TENSOR),
    "v2": lambda root: ImageFolder(root, v2.Compose([v2.ToImage(), v2.ToDtype(torch.float32, scale=True)])),
    "Subset": lambda root: Subset(ImageFolder(root), [0]),
    "ConcatDataset": lambda root: ImageFolder(root) + ImageFolder(root, TO_TENSOR),
    "DataLoader": lambda root: DataLoader(ImageFolder(root), 4),
    "DataLoader of tensors": lambda root: DataLoader(Subset(ImageFolder(root, TO_TENSOR), [0]), 4),
}


def first_image(data, model):
    return next(pairs(data, reader_for(model)))[0][0]


NEWER = ("16-bit key.png", "16 bits.pgm")  # The oldest Pillow cannot write these.


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.newest_frameworks] * (name in NEWER)) for name in FILES]
)
def test_every_form_gives_the_files_own_pixels(name, tmp_path):
    picture, options, bar, ground = FILES[name]
    (tmp_path / "class").mkdir()
    picture.save(tmp_path / "class" / name, **options)
    expected = torch.where(torch.from_numpy(BAR), bar, ground).float().expand(3, -1, -1)
    for form, make in FORMS.items():
        if not name.endswith(".gif") or form in ("path", "text"):  # ImageFolder does not list those.
            torch.testing.assert_close(first_image(make(tmp_path), nn.Conv2d(3, 1, 1)), expected, msg=form)
    torch.testing.assert_close(first_image(tmp_path, nn.Conv2d(1, 1, 1)), expected[:1])
    with Image.open(tmp_path / "class" / name) as opened:
        torch.testing.assert_close(read_pixels(opened)[1][0], expected[0])


def test_the_users_transform_and_own_loader_apply_and_the_data_set_is_left_as_it_was(tmp_path):
    (tmp_path / "class").mkdir()
    deep(np.uint16, 65535, 0).save(tmp_path / "class" / "a.png")
    expected = torch.from_numpy(BAR).float()[None].flip(-1) * 2 - 1
    steps = [transforms.Grayscale(), transforms.RandomHorizontalFlip(1), TO_TENSOR, transforms.Normalize(0.5, 0.5)]
    for transform in (transforms.Compose(steps), lambda picture: transforms.Compose(steps)(picture)):
        data = ImageFolder(tmp_path, transform)
        torch.testing.assert_close(first_image(data, nn.Identity()), expected, atol=1e-3, rtol=0)
        assert (data.transform, data.loader.__name__) == (transform, "default_loader")
    assert first_image(ImageFolder(tmp_path, loader=lambda path: torch.ones(2)), nn.Identity()).tolist() == [1, 1]


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".tif", ".jpg"])
def test_a_picture_is_turned_upright_once(orientation, suffix, tmp_path):
    exif = Image.Exif()
    exif[274] = orientation
    keyed("RGB", 0, 255).save(tmp_path / f"a{suffix}", exif=exif)
    turned = [BAR, BAR[:, ::-1], BAR[::-1, ::-1], BAR[::-1], BAR.T, BAR[::-1].T, BAR[::-1, ::-1].T, BAR.T[::-1]]
    opened, pixels = read_pixels(tmp_path / f"a{suffix}")
    assert np.array_equal(pixels[0] < 0.5, turned[orientation - 1])
    assert read_pixels(opened)[1].equal(pixels)


def test_a_mistyped_exif_tag_does_no_harm(tmp_path):
    orientation = struct.pack("<HHIHH", 274, 3, 1, 6, 0)
    resolution_as_text = struct.pack("<HHI4s", 282, 2, 3, b"72")
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + orientation + resolution_as_text + bytes(4)
    keyed("RGB", 0, 255).save(tmp_path / "a.jpg", exif=exif)
    assert np.array_equal(read_pixels(tmp_path / "a.jpg")[1][0] < 0.5, BAR[::-1].T)


def test_a_truncated_file_is_named(tmp_path):
    content = io.BytesIO()
    Image.effect_noise((64, 64), 50).save(content, "JPEG")
    for name, length in (("good", None), ("bad", 900)):
        (tmp_path / name).mkdir()
        (tmp_path / name / f"{name}.jpg").write_bytes(content.getvalue()[:length])
    net = models.pretrained("cifar10", classes=["bad", "good"])
    for call in (dct_encode.fit, net.classify, lambda root: evaluate(net, ImageFolder(root, TO_TENSOR))):
        with pytest.raises(ValueError, match=r"bad\.jpg is not an image.*truncated"):
            call(tmp_path)


def test_what_systems_leave_in_a_folder_is_no_class_and_no_picture(tmp_path):
    for name in ("cat/A.PNG", "dog/more/b.png", ".ipynb_checkpoints/c.png"):
        (tmp_path / name).parent.mkdir(parents=True)
        keyed("L", 0, 255).save(tmp_path / name)
    for name in ("cat/._A.PNG", "cat/Thumbs.db", "labels.csv"):
        (tmp_path / name).write_text("no picture")
    net = models.pretrained("cifar10")
    assert len(net.classify(tmp_path)) == 2
    answers = net.classify([tmp_path / "cat/A.PNG", tmp_path / "dog/more/b.png"])
    assert evaluate(net, tmp_path) == np.mean(np.equal(answers, ["cat", "dog"]))


def test_convert_takes_a_folder_without_classes(tmp_path):
    pixels = torch.randint(256, (24, 1, 6, 6), dtype=torch.uint8)
    for index, each in enumerate(pixels):
        Image.fromarray(each[0].numpy()).save(tmp_path / f"{index:02}.png")
    ann = nn.Sequential(nn.Flatten(), nn.Linear(36, 16), nn.ReLU(), nn.Linear(16, 3))
    net = dct_encode.convert(ann, tmp_path)
    assert net.classify(tmp_path) == net.classify(pixels)
    torch.testing.assert_close(net(pixels), dct_encode.convert(ann, pixels)(pixels), atol=0.02, rtol=0)
    Image.new("L", (9, 9)).save(tmp_path / "other.png")
    with pytest.raises(ValueError, match=r"differ in size.*Resize"):
        dct_encode.convert(ann, tmp_path)
