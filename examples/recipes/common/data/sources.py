"""Load a data set, from any of the forms it comes in, as a training and a test split."""

from __future__ import annotations

import gzip
import zipfile
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torchvision import datasets

from .image_folders import load_folders
from .splits import Split

TORCHVISION = {
    "cifar10": datasets.CIFAR10,
    "cifar100": datasets.CIFAR100,
    "mnist": datasets.MNIST,
    "fashion-mnist": datasets.FashionMNIST,
}
NPZ_KEYS = ("x_train", "y_train", "x_test", "y_test")
SOURCES = f"{', '.join(TORCHVISION)}, an .npz file, or a TinyImageNet, ImageFolder or IDX folder"


def load(source: str, size: int = 32, root: Path = Path("data")) -> tuple[Split, Split]:
    """The training and test split of `source`. Image files are resized to `size`; named sets download to `root`."""
    path = Path(source).expanduser()
    if path.is_file():
        return _from_npz(path)
    if any(path.glob("train-images-idx3-ubyte*")):
        return _from_idx(path, "train"), _from_idx(path, "t10k")
    if path.is_dir():
        return load_folders(path, size)
    if source in TORCHVISION:
        return _from_torchvision(source, root, train=True), _from_torchvision(source, root, train=False)
    raise FileNotFoundError(f"There is no data at '{source}'. Pass --data with one of: {SOURCES}.")


def _split(images: NDArray, labels: NDArray, origin: object) -> Split:
    if images.dtype != np.uint8 or images.ndim not in (3, 4):
        raise ValueError(f"{origin}: expected uint8 images N,H,W or N,H,W,C, but got {images.dtype} {images.shape}.")
    if labels.size != len(images) or labels.dtype.kind not in "iu" or (labels < 0).any():
        raise ValueError(f"{origin}: expected {len(images)} class indices, but got {labels.dtype} {labels.shape}.")
    pixels = torch.tensor(images)
    if pixels.ndim == 3:
        pixels = pixels[:, None]
    elif pixels.shape[-1] <= 4:
        pixels = pixels.movedim(-1, 1).contiguous()
    return Split(pixels, torch.tensor(labels.astype(np.int64)).flatten())


def _from_npz(path: Path) -> tuple[Split, Split]:
    expected = f"{path} must be an .npz file with the arrays {', '.join(NPZ_KEYS)}."
    try:
        with np.load(path) as arrays:
            x_train, y_train, x_test, y_test = (arrays[key] for key in NPZ_KEYS)
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(expected) from error
    return _split(x_train, y_train, path), _split(x_test, y_test, path)


def _from_idx(folder: Path, prefix: str) -> Split:
    def read(name: str, ndim: int) -> NDArray:
        plain = folder / f"{prefix}-{name}-idx{ndim}-ubyte"
        content = plain.read_bytes() if plain.exists() else gzip.decompress(plain.with_suffix(".gz").read_bytes())
        shape = np.frombuffer(content, ">u4", ndim, offset=4)
        return np.frombuffer(content, np.uint8, offset=4 + 4 * ndim).reshape(shape)

    return _split(read("images", 3), read("labels", 1), folder)


def _from_torchvision(name: str, root: Path, train: bool) -> Split:
    try:
        dataset = TORCHVISION[name](root, train=train, download=True)
    except (OSError, RuntimeError) as error:
        raise OSError(f"Could not download {name} to {root}/ ({error}). Pass --data with a local copy.") from error
    return _split(np.asarray(dataset.data), np.asarray(dataset.targets), name)
