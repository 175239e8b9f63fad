"""Read TinyImageNet's layout, or any ImageFolder, into memory."""

from __future__ import annotations

import codecs
import filecmp
import hashlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torchvision.datasets.folder import IMG_EXTENSIONS
from tqdm.auto import tqdm

from dct_encode.data.pictures import open_picture
from dct_encode.data.preprocessing import as_float_tensor

from .splits import Split

Labelled = list[tuple[Path, int]]
TEST_EVERY = 10  # Where a folder has no test split of its own.
# As macOS, Windows, browsers and Google Drive name a copy.
COPY_MARK = re.compile(r"^copy of |( \d+| ?\(\d+\)|( -)?[ _]\(?copy\)?)+$", re.IGNORECASE)
SPLIT_NAMES = {
    "train": {"train", "training"},
    "validation": {"val", "valid", "validation", "dev"},
    "test": {"test", "testing"},
}


def load_folders(root: Path, size: int) -> tuple[Split, Split]:
    """`train/<class>/...` beside a test folder, or plain `<class>/...`, as RGB images of side `size`."""
    root = _without_wrappers(root)
    splits = _split_folders(root)
    train_root = _below_own_name(splits["train"]) if splits else root
    classes = [folder.name for folder in _class_folders(train_root)]
    if len(classes) < 2:
        raise ValueError(f"{train_root} has only the class {classes[0]}. Lay it out as <class>/<image>, with several.")
    items = _without_copies(_by_folder(train_root, classes), root)
    # A test folder without class folders, as from a competition, has no labels.
    labelled = [splits[role] for role in ("test", "validation") if role in splits and _has_subfolders(splits[role])]
    if "validation" in splits and (annotations := splits["validation"] / "val_annotations.txt").exists():
        test_items = read_annotations(annotations, classes)
    elif labelled:
        test_items = _without_copies(_by_folder(_below_own_name(labelled[0]), classes), root)
    else:
        if len(splits) > 1:
            warnings.warn(f"{root} has no labelled test images, so training images are held out.", stacklevel=2)
        test_items = items[::TEST_EVERY]
        items = [item for index, item in enumerate(items) if index % TEST_EVERY]
    train = _read_images(items, size, classes)
    test = _read_images(test_items, size, classes)
    _warn_of_overlap(train, test, root)
    return train, test


def _without_wrappers(root: Path) -> Path:
    """An unpacked archive often has the data one level down."""
    while len(folders := _class_folders(root)) == 1 and not _role(folders[0]) and _has_subfolders(folders[0]):
        root = folders[0]
    return root


def _below_own_name(split: Path) -> Path:
    """The same for `train/train/<class>`."""
    return split / split.name if _class_folders(split) == [split / split.name] else split


def _split_folders(root: Path) -> dict[str, Path]:
    """The folders for "train", "validation" and "test", in any spelling. A class of such a name holds images itself."""
    folders = _class_folders(root)
    named = [folder for folder in folders if _role(folder)]
    if not any(map(_has_subfolders, named)):
        if len(named) == len(folders):
            raise ValueError(f"{named[0]} has no class folders. Lay it out as {named[0].name}/<class>/<image>.")
        return {}
    splits = {_role(folder): folder for folder in named}
    if "train" not in splits or len(splits) < len(named):
        raise ValueError(
            f"{root} has the folders {', '.join(folder.name for folder in named)}. Give it one train folder, and at "
            "most one each for validation and test."
        )
    return splits


def _role(folder: Path) -> str:
    """Which split a folder such as Train or seg_test is, if any."""
    words = re.split(r"[\W_]+", folder.name.lower())
    return next((role for role, names in SPLIT_NAMES.items() if not names.isdisjoint(words)), "")


def _has_subfolders(folder: Path) -> bool:
    return any(_holds_images(each) for each in folder.iterdir())


def _without_copies(items: Labelled, root: Path) -> Labelled:
    """Leave out files such as "name 2.png" that repeat "name.png" beside them."""

    def is_copy(path: Path) -> bool:
        original = path.with_stem(COPY_MARK.sub("", path.stem) or path.stem)
        return original != path and original.is_file() and filecmp.cmp(original, path, shallow=False)

    kept = [item for item in items if not is_copy(item[0])]
    if len(kept) < len(items):
        warnings.warn(f"{root}: {len(items) - len(kept)} files are copies of others, and are left out.", stacklevel=2)
    return kept


def _warn_of_overlap(train: Split, test: Split, root: Path) -> None:
    known = set(map(_digest, train.pixels))
    if count := sum(_digest(pixels) in known for pixels in test.pixels):
        warnings.warn(f"{root}: {count} test images are copies of training images. Remove those.", stacklevel=2)


def _digest(pixels: Tensor) -> bytes:
    return hashlib.sha1(pixels.numpy().tobytes()).digest()


def read_annotations(path: Path, classes: list[str]) -> Labelled:
    """TinyImageNet's validation labels: a file name and a class on each line, then a box that is ignored."""
    content = path.read_bytes()
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    files = {file.name: file for file in _image_files(path.parent)}
    labels: dict[Path, int] = {}
    for number, line in enumerate(content.decode(encoding, errors="replace").splitlines(), 1):
        fields = [field.strip('"') for field in line.split()]
        if not fields:
            continue
        if len(fields) < 2 or fields[0] not in files or fields[1] not in classes:
            raise ValueError(
                f"{path}, line {number}: expected the name of an image in this folder, a tab, and a class "
                f"from train/, but got {line!r}."
            )
        if labels.setdefault(files[fields[0]], classes.index(fields[1])) != classes.index(fields[1]):
            raise ValueError(f"{path}, line {number}: {fields[0]} already has another class. Keep one of the lines.")
    if missing := sorted(file.name for file in files.values() if file not in labels):
        raise ValueError(f"{path} has no line for {len(missing)} images, such as {missing[0]}. Is it cut short?")
    return list(labels.items())


def _is_stray(path: Path) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in path.parts)


def _images_in(folder: Path) -> Iterator[Path]:
    files = (file for file in folder.rglob("*") if file.suffix.lower() in IMG_EXTENSIONS and file.is_file())
    return (file for file in files if not _is_stray(file.relative_to(folder)))


def _image_files(folder: Path) -> list[Path]:
    return sorted(_images_in(folder))


def _holds_images(folder: Path) -> bool:
    return folder.is_dir() and not _is_stray(Path(folder.name)) and any(_images_in(folder))


def _class_folders(root: Path) -> list[Path]:
    if not (found := sorted(filter(_holds_images, root.iterdir()))):
        raise ValueError(f"{root} has no class folders with images. Lay it out as <class>/<image>.")
    return found


def _by_folder(root: Path, classes: list[str]) -> Labelled:
    folders = _class_folders(root)
    if unknown := [folder.name for folder in folders if folder.name not in classes]:
        raise ValueError(
            f"{root} has classes that the training images lack: {', '.join(unknown)}. Rename or remove them."
        )
    return [(file, classes.index(folder.name)) for folder in folders for file in _image_files(folder)]


def _read_images(items: Labelled, size: int, classes: list[str]) -> Split:
    pixels = np.empty((len(items), 3, size, size), np.uint8)
    for index, (path, _) in enumerate(tqdm(items, "read images", leave=False, disable=None)):
        image = open_picture(path)
        if image.mode != "RGB":  # It is grey, in 16 bits or in floats.
            values = as_float_tensor(image)[0]
            if values.min() < 0 or values.max() > 1:
                raise ValueError(f"{path} has values from {values.min():g} to {values.max():g}; scale them to 0..1.")
            image = Image.fromarray((values * 255).round().byte().numpy()).convert("RGB")
        pixels[index] = np.moveaxis(np.asarray(ImageOps.fit(image, (size, size))), -1, 0)
    return Split(torch.from_numpy(pixels), torch.tensor([label for _, label in items]), tuple(classes))
