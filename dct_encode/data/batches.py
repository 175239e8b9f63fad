"""Batches from data in any form. Samples are batched by `DataLoader`, and batches are taken as they come."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, default_collate

from ..checks import checked_int
from .datasets import class_names_of, opened, output_for, outputs_for_labels, split
from .pictures import is_picture
from .statistics import Reservoir

Batches = Any
"""A folder's path, a Dataset, a DataLoader, any iterable of samples or batches, or one batch."""

Read = Callable[[Any], Tensor]
"""From a picture or a batch to the floats that a model takes."""

BATCH_SIZE = 32
RESIZE = (
    "Resize them, as in "
    "ImageFolder(path, transforms.Compose([transforms.Resize((height, width)), transforms.ToTensor()]))."
)


def pairs(batches: Batches, read: Read, shuffle: bool = False) -> Iterator[tuple[Tensor, Any]]:
    """Yield (images, labels) for each batch, with None where there are no labels."""
    for images, labels in raw_batches(batches, shuffle):
        yield read(_stacked(images, read) if isinstance(images, list | tuple) else images), labels


def labelled(
    batches: Batches, read: Read, classes: Sequence[str] | None = None, shuffle: bool = False
) -> Iterator[tuple[Tensor, Tensor]]:
    """`pairs` with labels as tensors, which are matched to the network's `classes` by name."""
    batches = with_labels(batches)
    outputs = outputs_for_labels(class_names_of(batches), classes)
    count = 0
    for images, labels in pairs(batches, read, shuffle):
        if labels is None:
            raise ValueError("The data has no labels. Pass (images, labels) pairs, or a subfolder for each class.")
        if classes and isinstance(labels, list | tuple | np.ndarray) and all(isinstance(each, str) for each in labels):
            labels = [output_for(name, classes) for name in labels]
        labels = _as_labels(labels)
        if labels.shape[:1] != images.shape[:1] or (outputs and labels.numel() != len(images)):
            raise ValueError(
                f"Expected a label for each image, but got images {list(images.shape)} and labels {list(labels.shape)}."
            )
        if outputs:
            labels = labels.new_tensor([outputs.get(label, label) for label in labels.flatten().tolist()])
        count += len(labels)
        if len(labels):
            yield images, labels
    if not count:
        raise ValueError("The batches hold no images. A generator is empty after one pass; use a list or DataLoader.")


def with_labels(batches: Batches) -> Batches:
    """`opened`, for a caller that needs labels. A list of two arrays can then only be a pair."""
    batches = opened(batches)
    is_pair = isinstance(batches, list) and len(batches) == 2 and all(map(_is_array, batches))
    return tuple(batches) if is_pair else batches


def raw_batches(batches: Batches, shuffle: bool = False) -> Iterator[tuple[Any, Any]]:
    """The same before any reading: the images are an array, a tensor or a list of samples."""
    data = opened(batches)
    if _is_one_batch(data):
        images, labels = split(data)
        if labels is not None and len(labels) != len(images):
            raise ValueError(f"Expected a label for each image, but got {len(images)} images and {len(labels)} labels.")
        if _is_array(images) and not shuffle:
            yield images, labels
            return
        for indices in _index_batches(len(images), shuffle):
            yield _picked(images, indices), _picked(labels, indices)
    elif holds_samples(data):
        order = _index_batches(len(data), shuffle)
        # With a generator of its own, a DataLoader leaves torch's as it was.
        yield from DataLoader(data, batch_sampler=order, collate_fn=_unzipped, generator=torch.Generator())
    elif isinstance(data, Iterable):
        if isinstance(data, DataLoader) and data.collate_fn is default_collate:
            data = copy.copy(data)
            data.collate_fn = _collated
        items = iter(data)
        for item in items:
            yield _unzipped([item, *itertools.islice(items, BATCH_SIZE - 1)]) if _is_sample(item) else split(item)
    else:
        raise TypeError(
            f"Expected data: a folder's path, a DataLoader, a Dataset, a tensor of images or a list of batches, but "
            f"got {data!r:.80}."
        )


def holds_samples(data: Batches) -> bool:
    """Whether `data[index]` is one sample. A list may hold batches instead."""
    if _is_one_batch(data) or isinstance(data, IterableDataset):
        return False
    if isinstance(data, Sequence):
        return bool(data) and _is_sample(data[0])
    return hasattr(data, "__len__") and hasattr(data, "__getitem__")


def count_batches(data: Batches, shuffle: bool = False) -> int | None:
    """How many batches `opened` data gives, if that can be told without reading them all."""
    if _is_one_batch(data):
        images, _ = split(data)
        return 1 if _is_array(images) and not shuffle else len(_index_batches(len(images)))
    if holds_samples(data):
        return len(_index_batches(len(data)))
    try:
        count = len(data)
    except TypeError:  # Also from a DataLoader over an iterable dataset.
        return None
    streams_samples = isinstance(data, IterableDataset) and count and _is_sample(next(iter(data)))
    return -(-count // BATCH_SIZE) if streams_samples else count


def sample_images(
    batches: Batches, read: Read, count: int, time_axis: Callable[[int], int | None] = lambda ndim: None
) -> tuple[Tensor, Tensor | None]:
    """At most `count` images drawn evenly from all batches, and their labels if each has a class index.

    Recordings may differ in length along an encoder's `time_axis`. They are cut into pieces as long as the first.
    """
    sample = Reservoir(checked_int("samples", count))
    for images, labels in pairs(batches, read):
        if sample.columns and (axis := time_axis(images.ndim)):
            images = _in_pieces(images, axis, sample.columns[0].shape[axis])
            labels = None
        if images.ndim < 2 or (sample.columns and images.shape[1:] != sample.columns[0].shape[1:]):
            raise ValueError(f"Expected batches of equally sized images, but got {list(images.shape)}. {RESIZE}")
        sample.add(images.detach(), _class_indices(labels, len(images)).to(images.device))
    if not sample.columns or not len(sample.columns[0]):
        raise ValueError("The calibration set is empty. Pass at least one batch of images.")
    images, labels = sample.columns
    return images, labels if (labels >= 0).all() else None


def _in_pieces(recordings: Tensor, axis: int, length: int) -> Tensor:
    """A batch of pieces of this length. The last piece is filled up from the recording's start."""
    own_length = recordings.shape[axis]
    order = torch.arange(math.ceil(own_length / length) * length, device=recordings.device) % own_length
    return torch.cat(recordings.index_select(axis, order).split(length, axis))


def require_variety(images: Tensor) -> None:
    """Refuse calibration images that say nothing about real ones."""
    if bool(images.amin() == images.amax()) or (len(images) > 1 and images[1:].equal(images[:-1])):
        raise ValueError("The calibration images are blank or all the same. Pass real training images.")


def _class_indices(labels: Any, count: int) -> Tensor:
    """[count], with -1 where a label is anything else."""
    try:
        values = _as_labels(labels).reshape(count)
    except (TypeError, RuntimeError):
        return torch.full((count,), -1, device="cpu")
    return torch.where(values == values.long(), values.long(), -1)


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray)


def _is_one_batch(data: Batches) -> bool:
    if not isinstance(data, tuple | list):
        return _is_array(data) or isinstance(data, Mapping)
    if len(data) != 2 or isinstance(data[1], Mapping):
        return False
    images, labels = data
    if not all(map(_is_array, data)):
        is_batch_itself = isinstance(labels, tuple | list) and not (labels and np.isscalar(labels[0]))
        return isinstance(data, tuple) and (_is_array(images) or not is_batch_itself)
    are_alike = labels.shape[1:] == images.shape[1:]
    if isinstance(data, tuple):
        return len(images) == len(labels) or not are_alike  # Else it is from `tensor.split`.
    # A DataLoader gives a pair as a list. Labels have fewer axes than the images, or one column.
    return labels.ndim < images.ndim or (labels.shape[1:] == (1,) and not are_alike)


def _is_sample(item: Any) -> bool:
    image, label = split(item)
    return is_picture(image) or np.isscalar(label) or getattr(label, "ndim", None) == 0


def _index_batches(count: int, shuffle: bool = False) -> list[list[int]]:
    order = torch.randperm(count, device="cpu") if shuffle else torch.arange(count, device="cpu")
    starts = list(range(BATCH_SIZE, count - 1, BATCH_SIZE))  # Batch norm cannot train on a last batch of one.
    return [part.tolist() for part in order.tensor_split(starts) if len(part)]


def _picked(column: Any, indices: list[int]) -> Any:
    if isinstance(column, list | tuple):
        return [column[index] for index in indices]
    return None if column is None else (column if _is_array(column) else np.asarray(column))[indices]


def _unzipped(samples: list[Any]) -> tuple[list[Any], Any]:
    images, labels = map(list, zip(*map(split, samples), strict=True))
    return images, None if labels[0] is None else labels


def _collated(samples: list[Any]) -> Any:
    """`default_collate`, which alone refuses PIL images."""
    return _unzipped(samples) if is_picture(split(samples[0])[0]) else default_collate(samples)


def _stacked(samples: Sequence[Any], read: Read) -> Tensor:
    forms = {(each.shape, each.dtype) if type(each) is Tensor else None for each in samples}
    # Like tensors are read together, so that bytes are uploaded as bytes.
    images = list(samples) if len(forms) == 1 and None not in forms else [read(each) for each in samples]
    if len({image.shape for image in images}) > 1:
        raise ValueError(f"The images differ in size. {RESIZE}")
    return torch.stack(images)


def _as_labels(labels: Any) -> Tensor:
    if isinstance(labels, list) and labels and all(isinstance(label, Tensor) for label in labels):
        return torch.stack(labels)
    try:
        return labels if isinstance(labels, Tensor) else torch.tensor(np.array(labels), device="cpu")
    except (TypeError, ValueError) as error:
        raise TypeError(f"Labels must be numbers, but got {labels!r:.80}. Map classes to 0, 1, 2, ...") from error


def collate_time_first(samples: list[Any]) -> Any:
    """A DataLoader `collate_fn`: N samples of [T, ...] spikes -> [T, N, ...].

    A sample is the spikes alone, or a tuple that starts with them; the rest is collated as usual.

    Examples:
        >>> spikes, labels = collate_time_first([(torch.zeros(16, 1, 8, 8), 3)] * 5)
        >>> spikes.shape, labels.shape
        (torch.Size([16, 5, 1, 8, 8]), torch.Size([5]))
    """
    if isinstance(samples[0], Tensor):
        return torch.stack(samples, dim=1)
    if not isinstance(samples[0], tuple | list):
        raise TypeError(f"Expected spikes or (spikes, label) samples, but got {type(samples[0]).__name__}.")
    spikes, *others = map(list, zip(*samples, strict=True))
    return collate_time_first(spikes), *map(default_collate, others)
