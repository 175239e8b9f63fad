"""Read data in the forms that users hand it over."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from .checks import advise, whole_number
from .inputs import as_float_tensor
from .statistics import Reservoir

Batches = Any
"""A DataLoader, a Dataset, any iterable of batches, or one batch: images, an (images, labels) pair or a dict."""

Read = Callable[[Any], Tensor]

BATCH_SIZE = 32  # For data that comes sample by sample.
LARGEST_COUNT = 32  # Bytes that never exceed this are hardly pixels.
IMAGE_KEYS = ("image", "images", "img", "pixel_values", "input", "inputs", "x", "data", "features")
LABEL_KEYS = ("label", "labels", "target", "targets", "y")


def pairs(batches: Batches, shuffle: bool = False, read: Read = as_float_tensor) -> Iterator[tuple[Any, Any]]:
    """Yield (images, labels) for each batch, with None where there are no labels. Only a Dataset can be shuffled.

    Where the data comes sample by sample, `read` makes a tensor of each.
    """
    items, are_samples = items_of(batches, shuffle)
    yield from _stacked(items, read) if are_samples else items


def items_of(batches: Batches, shuffle: bool = False) -> tuple[Iterator[tuple[Any, Any]], bool]:
    """The (images, labels) in the data as they come, and whether each is one sample and not a batch."""
    indexed = _is_indexed(batches)
    if indexed:
        order = torch.randperm(len(batches), device="cpu").tolist() if shuffle else range(len(batches))
        items = (_split(batches[index]) for index in order)
    elif _is_one_batch(batches):
        items = (_split(batch) for batch in [batches])
    elif isinstance(batches, str | bytes) or not (isinstance(batches, Iterable) or hasattr(batches, "__getitem__")):
        raise TypeError(
            f"Expected data: a DataLoader, a Dataset, a tensor of images or a list of batches, but got {batches!r:.80}."
        )
    else:
        items = (_split(batch) for batch in batches)
    for first in items:
        return itertools.chain([first], items), _is_sample(*first, indexed)
    return items, False


def labelled(
    batches: Batches, device: torch.device, shuffle: bool = False, read: Read = as_float_tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield images on `device`, and their labels wherever they are; refuse unlabelled batches, or none at all."""
    if _is_one_labelled_batch(batches):
        batches = [batches]
    count = 0
    for images, labels in pairs(batches, shuffle, read):
        if labels is None:
            raise ValueError("These batches have no labels. Pass (images, labels) pairs, as a DataLoader gives.")
        images = as_float_tensor(images, device=device)
        labels = _as_labels(labels)
        if labels.shape[:1] != images.shape[:1]:
            raise ValueError(
                f"Expected a label for each image, but got images {list(images.shape)} and labels {list(labels.shape)}."
            )
        count += len(labels)
        if len(labels):
            yield images, labels
    if not count:
        raise ValueError("The batches hold no images. A generator is empty after one pass; use a list or DataLoader.")


def count_batches(batches: Batches) -> int | None:
    """How many batches `labelled` will yield, if that can be told without reading them all."""
    if _is_one_batch(batches) or _is_one_labelled_batch(batches):
        return 1
    try:
        count = len(batches)
    except TypeError:  # Also from a DataLoader over an iterable dataset.
        return None
    if isinstance(batches, Dataset | list | tuple) and count:
        first = next(iter(batches)) if isinstance(batches, IterableDataset) else batches[0]
        return -(-count // BATCH_SIZE) if _is_sample(*_split(first), _is_indexed(batches)) else count
    return count


def sample_images(batches: Batches, count: int) -> tuple[Tensor, Tensor | None]:
    """At most `count` float images drawn evenly from all batches, and their labels if all have a number or a row."""
    sample = Reservoir(whole_number("samples", count))
    all_labelled = are_bytes = True
    for data, labels in pairs(batches):
        images = as_float_tensor(data).detach()
        if images.ndim < 2 or (sample.columns and images.shape[1:] != sample.columns[0].shape[1:]):
            raise ValueError(
                f"Expected batches [N, ...] of equally sized images, but got one of shape {list(images.shape)}."
            )
        labels = _one_row_each(labels, len(images))
        all_labelled = all_labelled and labels is not None
        all_labelled = all_labelled and (not sample.columns or labels.shape[1:] == sample.columns[1].shape[1:])
        if not all_labelled and sample.columns:
            sample.columns[1] = images.new_zeros(len(sample.columns[0]))
        sample.add(images, labels.to(images.device) if all_labelled else images.new_zeros(len(images)))
        are_bytes = are_bytes and str(getattr(data, "dtype", "")).endswith("uint8")
    if not sample.columns or not len(sample.columns[0]):
        raise ValueError("The calibration set is empty. Pass at least one batch of images.")
    if are_bytes and 0 < (largest := round(255 * float(sample.columns[0].amax()))) <= LARGEST_COUNT:
        advise(f"uint8 is divided by 255, but these values reach only {largest}. Pass counts as data.float().")
    return sample.columns[0], sample.columns[1] if all_labelled else None


def _one_row_each(labels: Any, count: int) -> Any:
    """Labels in any form as a tensor [count] or [count, k], or None if they are not that."""
    try:
        rows = _as_labels(labels)
    except TypeError:
        return None
    return (
        rows.squeeze(-1) if rows.shape == (count, 1) else rows if rows.shape[:1] == (count,) and rows.ndim < 3 else None
    )


def class_names_of(batches: Batches) -> list[str] | None:
    """The names that an `ImageFolder` or the like, or a Hugging Face data set, has for its labels."""
    while isinstance(batches, DataLoader | Subset):
        batches = batches.dataset
    if getattr(batches, "target_transform", None):  # The labels may no longer be those of the names.
        return None
    names = getattr(batches, "classes", None)
    if isinstance(features := getattr(batches, "features", None), Mapping):
        names = next((getattr(features[key], "names", None) for key in features if key in LABEL_KEYS), None)
    return [str(name) for name in names] if isinstance(names, list | tuple | np.ndarray) else None


def device_of(module: torch.nn.Module) -> torch.device:
    """Where the module keeps its weights."""
    return next((parameter.device for parameter in module.parameters()), torch.device("cpu"))


def _shape(value: Any) -> tuple[int, ...] | None:
    return tuple(np.shape(value)) if isinstance(value, Tensor | np.ndarray | np.generic | int | float) else None


def _is_one_batch(batches: Batches) -> bool:
    if not isinstance(batches, tuple | list):
        return isinstance(batches, Tensor | np.ndarray | Mapping)
    if len(batches) != 2:
        return False
    images, labels = map(_shape, batches)
    if not images or not labels:
        return False
    smaller = len(labels) < len(images) or labels[1:] == (1,) != images[1:]
    return smaller and (len(labels) == 1 or labels[0] == images[0])


def _is_one_labelled_batch(batches: Batches) -> bool:
    """Where labels are needed, any two arrays are a pair."""
    return isinstance(batches, tuple | list) and len(batches) == 2 and all(map(_shape, batches))


def _is_indexed(batches: Batches) -> bool:
    return isinstance(batches, Dataset) and isinstance(batches, Sized) and not isinstance(batches, IterableDataset)


def _is_sample(images: Any, labels: Any, indexed: bool) -> bool:
    if indexed:
        return not _label_each(labels, images)
    return (_shape(labels) == () and _shape(images) is not None) or hasattr(images, "getbands")  # Or a PIL image.


def _label_each(labels: Any, images: Any) -> bool:
    """Whether a Dataset's item is a whole batch: several images, and a class index for each."""
    shape = _shape(images) or ()
    if len(shape) not in (2, 4, 5) or shape[0] < 2 or _shape(labels) != shape[:1]:
        return False
    return not _as_labels(labels).is_floating_point()


def _split(item: Any) -> tuple[Any, Any]:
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


def _stacked(samples: Iterator[tuple[Any, Any]], read: Read) -> Iterator[tuple[Tensor, Any]]:
    while chunk := list(itertools.islice(samples, BATCH_SIZE)):
        # Bytes stay bytes, which are a quarter as much to upload.
        are_bytes = all(type(image) is Tensor and image.dtype == torch.uint8 for image, _ in chunk)
        images = [image if are_bytes else read(image) for image, _ in chunk]
        labels = [label for _, label in chunk]
        if len({image.shape for image in images}) > 1:
            raise ValueError("The data set's images differ in size. Give it a transform that resizes them.")
        if all(_shape(label) is not None for label in labels):
            yield torch.stack(images), torch.stack([_as_labels(label) for label in labels])
        else:
            yield torch.stack(images), None if labels[0] is None else labels


def _as_labels(labels: Any) -> Tensor:
    try:
        return labels if isinstance(labels, Tensor) else torch.tensor(np.array(labels), device="cpu")
    except (TypeError, ValueError) as error:
        raise TypeError(f"Labels must be numbers, but got {labels!r:.80}. Map classes to 0, 1, 2, ...") from error
