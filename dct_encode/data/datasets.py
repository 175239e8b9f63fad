"""Data sets whose files go through our reader, and whose labels are matched to a network's outputs by name."""

import copy
import os
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset

from .pictures import open_picture, picture_files
from .preprocessing import as_float_tensor, is_table, table_values

IMAGE_KEYS = ("image", "images", "img", "pixel_values", "input", "inputs", "x", "data", "features")
LABEL_KEYS = ("label", "labels", "target", "targets", "y")


def opened(data: Any) -> Any:
    """A folder's path as a data set, a table as an array, or a copy that reads files as `open_picture` does."""
    if is_table(data):
        return table_values(data)
    if isinstance(data, tuple | list) and len(data) == 2 and any(map(is_table, data)):
        # As arrays, they meet the one rule that tells rows with their labels from two batches.
        arrays = [_as_array(each) for each in data]
        return tuple(arrays) if isinstance(data, tuple) else arrays
    if isinstance(data, str | os.PathLike):
        return PictureFolder(Path(data).expanduser())
    if isinstance(data, ConcatDataset):
        return _joined(data)
    if isinstance(data, DataLoader | Subset):
        inner = opened(data.dataset)
        if inner is not data.dataset:
            data = copy.copy(data)
            # A DataLoader refuses the assignment, and its persistent workers hold the old data set.
            vars(data).update(dataset=inner, _iterator=None)
    elif getattr(getattr(data, "loader", None), "__module__", None) == "torchvision.datasets.folder":
        data = copy.copy(data)
        data.loader = open_picture
        if getattr(data, "transform", None) is not None:
            data.transform = partial(_transformed, data.transform)
    return data


def _as_array(part: Any) -> Any:
    """A single column may be labels, which can be text."""
    if not is_table(part):
        return part
    return part.to_numpy() if len(part.shape) == 1 else table_values(part)


def split(item: Any) -> tuple[Any, Any]:
    """A sample or a batch as (images, labels), with None where there are no labels."""
    if isinstance(item, tuple | list):
        return item[0], (item[1] if len(item) > 1 else None)
    if not isinstance(item, Mapping):
        return item, None
    images, labels = ([key for key in item if str(key).lower() in known] for known in (IMAGE_KEYS, LABEL_KEYS))
    images = images or [key for key in item if key not in labels]
    if len(images) != 1 or len(labels) > 1:
        raise ValueError(
            f"Cannot tell the images and labels in a dict with the keys {list(item)}. Call them 'image' and 'label', "
            "or pass (images, labels) pairs."
        )
    return item[images[0]], item[labels[0]] if labels else None


class PictureFolder(Dataset[Any]):
    """A subfolder for each class. Without any, the folder's pictures have no labels."""

    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise FileNotFoundError(f"There is no folder at {root}. Pass one with a subfolder for each class.")
        paths = picture_files(root)
        if not paths:
            raise ValueError(f"{root} holds no picture files. Pass a folder with a subfolder for each class.")
        named = [(path, path.relative_to(root).parts[0]) for path in paths if path.parent != root]
        self.classes = sorted({name for _, name in named})
        labels = {name: label for label, name in enumerate(self.classes)}
        self.samples: list[Any] = [(path, labels[name]) for path, name in named] or paths

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> Any:
        return self.samples[index]


def _joined(data: Any) -> ConcatDataset[Any]:
    """Each part numbers its own classes, so its labels are matched to those of the whole by name."""
    data = copy.copy(data)
    data.datasets = [opened(part) for part in data.datasets]
    own_names = [class_names_of(part) for part in data.datasets]
    classes = list(max(own_names, key=len).values())
    every_name = {name for names in own_names for name in names.values()}
    if every_name:
        data.classes = classes if every_name == set(classes) else sorted(every_name)
    for index, names in enumerate(own_names):
        table = {label: data.classes.index(name) for label, name in names.items()}
        if any(old != new for old, new in table.items()):
            data.datasets[index] = _Renumbered(data.datasets[index], table, data.classes)
    return data


class _Renumbered(Dataset[Any]):
    def __init__(self, dataset: Any, table: dict[int, int], classes: list[str]) -> None:
        self.dataset = dataset
        self.table = table
        self.classes = classes

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Any:
        image, label = split(self.dataset[index])
        return image, self.table.get(int(label), int(label))


def _transformed(transform: Callable[[Any], Any], picture: Any) -> Any:
    """The user's transform, which is written for 8-bit RGB."""
    if picture.mode == "RGB":
        return transform(picture)
    steps: Any = vars(transform)["transforms"] if type(transform).__name__ == "Compose" else [transform]
    names = [type(step).__name__ for step in steps]
    are_torchvisions = all(type(step).__module__.startswith("torchvision") for step in steps) and "Lambda" not in names
    if are_torchvisions and {"ToTensor", "ToDtype", "ConvertImageDtype"} & set(names):
        # They take float tensors too, in which a deep picture loses nothing.
        pixels = as_float_tensor(picture).repeat(3, 1, 1)
        for step, name in zip(steps, names, strict=True):
            pixels = pixels if name in ("ToTensor", "PILToTensor") else step(pixels)
        return pixels
    if picture.mode == "I;16":
        from PIL import Image

        picture = Image.fromarray((np.asarray(picture) / 257).round().astype(np.uint8)).convert("RGB")
    return transform(picture)


def class_names_of(data: Any) -> dict[int, str]:
    """The name of each label of an `opened` data set, in order. Empty if it has none."""
    while isinstance(data, DataLoader | Subset):
        data = data.dataset
    if getattr(data, "target_transform", None):  # The labels may no longer be those of the names.
        return {}
    names = getattr(data, "classes", None)
    if isinstance(features := getattr(data, "features", None), Mapping):  # Hugging Face's data sets
        names = next((feature.names for feature in features.values() if hasattr(feature, "names")), None)
    if not isinstance(names, list | tuple | np.ndarray):
        return {}
    names = [str(name) for name in names]
    labels = getattr(data, "class_to_idx", None)
    if isinstance(labels, Mapping) and labels.keys() == set(names):
        return dict(sorted((int(label), name) for name, label in labels.items()))
    return dict(enumerate(names))


def outputs_for_labels(names: dict[int, str], classes: Sequence[str] | None) -> dict[int, int]:
    """The network's output for each of the data's labels, where the two numbers differ."""
    if not names or not classes or names == dict(enumerate(classes)):
        return {}
    if len(names) == len(classes) and set(classes).isdisjoint(names.values()):
        return {}
    outputs = {label: output_for(name, classes) for label, name in names.items()}
    return {label: output for label, output in outputs.items() if label != output}


def output_for(name: str, classes: Sequence[str]) -> int:
    """The one output that has this name."""
    if classes.count(name) != 1:
        raise ValueError(
            f"The data has the class '{name}', which is not the name of one of the network's {len(classes)} outputs: "
            f"{classes!s:.120}. Rename it, or leave it out. For other classes, get a new last layer with "
            "models.pretrained(name, classes=[...]), or call fit. To match by index, give the data set a "
            "target_transform that returns each label's output."
        )
    return classes.index(name)


def checked_names(classes: Any) -> list[str]:
    """The names as a new list of text."""
    if not isinstance(classes, Iterable) or isinstance(classes, str | Set | Mapping):
        raise ValueError(f"classes must list the names in the order of the outputs, but got {classes!r:.80}.")
    return [str(name) for name in classes]
