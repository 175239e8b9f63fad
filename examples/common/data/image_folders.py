"""Read TinyImageNet's layout, or any ImageFolder, into memory."""

from __future__ import annotations

import codecs
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torchvision.datasets.folder import IMG_EXTENSIONS
from tqdm.auto import tqdm

from .splits import Split

Labelled = list[tuple[Path, int]]
TEST_EVERY = 10  # Where a folder has no test split of its own.


def load_folders(root: Path, size: int) -> tuple[Split, Split]:
    """`train/<class>/...` beside `val/` or `test/`, or plain `<class>/...`, as RGB images of side `size`."""
    train_root = root / "train" if (root / "train").is_dir() else root
    classes = [folder.name for folder in _class_folders(train_root)]
    train = _by_folder(train_root, classes)
    held_out = [root / name for name in ("test", "val") if (root / name).is_dir()]
    if (annotations := root / "val" / "val_annotations.txt").exists():
        test = read_annotations(annotations, classes)
    elif held_out and train_root != root:
        test = _by_folder(held_out[0], classes)
    else:
        test = train[::TEST_EVERY]
        train = [item for index, item in enumerate(train) if index % TEST_EVERY]
    return _read_images(train, size), _read_images(test, size)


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


def _image_files(folder: Path) -> list[Path]:
    files = (file for file in folder.rglob("*") if file.suffix.lower() in IMG_EXTENSIONS and file.is_file())
    return sorted(file for file in files if not _is_stray(file.relative_to(folder)))


def _class_folders(root: Path) -> list[Path]:
    folders = (folder for folder in root.iterdir() if folder.is_dir() and not _is_stray(folder.relative_to(root)))
    if not (found := sorted(folder for folder in folders if _image_files(folder))):
        raise ValueError(f"{root} has no class folders with images. Lay it out as <class>/<image>.")
    return found


def _by_folder(root: Path, classes: list[str]) -> Labelled:
    folders = _class_folders(root)
    if unknown := [folder.name for folder in folders if folder.name not in classes]:
        raise ValueError(
            f"{root} has classes that the training images lack: {', '.join(unknown)}. Rename or remove them."
        )
    return [(file, classes.index(folder.name)) for folder in folders for file in _image_files(folder)]


def _read_images(items: Labelled, size: int) -> Split:
    pixels = np.empty((len(items), 3, size, size), np.uint8)
    for index, (path, _) in enumerate(tqdm(items, "read images", leave=False, disable=None)):
        try:
            with Image.open(path) as file:
                image = ImageOps.exif_transpose(file)
            if image.mode.startswith("I;16"):  # `convert` would clip it to white.
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            pixels[index] = np.moveaxis(np.asarray(ImageOps.fit(image.convert("RGB"), (size, size))), -1, 0)
        except (OSError, SyntaxError, ValueError) as error:
            raise ValueError(f"{path} is not a readable image ({error}). Replace or remove it.") from error
    return Split(torch.from_numpy(pixels), torch.tensor([label for _, label in items]))
