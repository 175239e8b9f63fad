"""Read any labelled data once, into images of one size that can be drawn at random."""

from __future__ import annotations

import itertools
import statistics
import tempfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    default_collate,
)
from tqdm.auto import tqdm

from ..network.preprocessing import Preprocessing, is_picture, read_picture
from ..support.batches import Batches, class_names_of, items_of
from ..support.inputs import upload

LARGEST_DEFAULT_SIDE = 64
LOOKED_AT = 32  # The images from which the size and channels are chosen.
MOST_CLASSES = 2**17


class LabelledImages(NamedTuple):
    """All of the data. The images lie in a temporary file, of which the system keeps in memory what fits."""

    stored: Tensor  # [N, C, H, W]: uint8 for 8-bit pictures, and else the network's input itself.
    labels: Tensor
    classes: list[str]
    preprocessing: Preprocessing
    given_for_validation: int  # That many come last.

    def images(self, indices: Tensor, device: torch.device) -> Tensor:
        """As the network takes them. Pictures are in [-1, 1]."""
        stored = upload(self.stored[indices], device)
        return stored if stored.is_floating_point() else stored / 255 * 2 - 1

    def checksum(self) -> int:
        """Tells this data from other data, and from the same in another order."""
        some = self.stored[:: 1 + len(self.stored) // 16].contiguous()
        return zlib.crc32(some.numpy().tobytes(), zlib.crc32(self.labels.numpy().tobytes()))


def read_all(
    dataset: Batches, validation: Batches | None, size: tuple[int, int] | None, progress: bool
) -> LabelledImages:
    """With a `size`, or else the images' own if they are tensors of one size, and else a square of at most 64."""
    dataset = _unwrapped(dataset)
    names = class_names_of(dataset)
    if (others := class_names_of(validation)) and names and others != names[: len(others)]:
        raise ValueError(
            f"The validation images number their classes differently: {others!s:.80} against {names!s:.80}. Give "
            "both a folder for each class, or leave out validation."
        )
    samples = _samples(dataset)
    first = list(itertools.islice(samples, LOOKED_AT))
    if not first:
        raise ValueError("The data set is empty. Pass labelled images.")
    shape, has_full_scale, is_bytes = _form([image for image, _ in first], size)
    labels: list[Any] = []
    total = len(dataset) if isinstance(dataset, Dataset) and hasattr(dataset, "__len__") else None
    with tempfile.TemporaryFile() as file:

        def store(image: Any, label: Any) -> None:
            pixels, is_scaled = read_picture(image, shape)
            if is_scaled != has_full_scale or not pixels.isfinite().all():
                fault = "holds NaN or infinity" if is_scaled == has_full_scale else "is not of the first one's type"
                raise ValueError(f"Image number {len(labels)} {fault}. Mend it, or leave it out.")
            pixels = (pixels * 255).round().byte() if is_bytes else pixels * 2 - 1 if is_scaled else pixels.float()
            file.write(pixels.numpy(force=True).tobytes())
            labels.append(label)

        for sample in tqdm(itertools.chain(first, samples), "read", total, disable=not progress, leave=False):
            store(*sample)
        for_training = len(labels)
        for sample in () if validation is None else _samples(_unwrapped(validation)):
            store(*sample)
        file.flush()
        mapped = np.memmap(file, np.uint8 if is_bytes else np.float32, "c", shape=(len(labels), *shape))
    stored = torch.from_numpy(mapped)
    indices, classes = _numbered(labels, names)
    preprocessing = Preprocessing(shape, [-1.0] * shape[0], [1.0] * shape[0], one_size=True)
    if not has_full_scale:
        preprocessing = Preprocessing.of(stored[:: 1 + len(stored) // 512], one_size=True) or preprocessing
    return LabelledImages(stored, indices, classes, preprocessing, len(labels) - for_training)


def _unwrapped(dataset: Batches) -> Batches:
    """A plain DataLoader's own data set, whose order is the same on every rank and in every run."""
    if not isinstance(dataset, DataLoader) or isinstance(dataset.dataset, IterableDataset):
        return dataset
    sampler = getattr(dataset.batch_sampler, "sampler", dataset.sampler)
    takes_all = type(sampler) in (SequentialSampler, RandomSampler)
    if takes_all and dataset.collate_fn is default_collate:
        return dataset.dataset
    if isinstance(sampler, DistributedSampler):  # fit shares each batch among the ranks itself.
        return DataLoader(dataset.dataset, dataset.batch_size, collate_fn=dataset.collate_fn)
    return dataset


def _samples(dataset: Batches) -> Iterator[tuple[Any, Any]]:
    items, are_samples = items_of(dataset)
    for images, labels in items:
        if labels is None:
            raise ValueError("These images have no labels. Pass (image, label) pairs, as an ImageFolder gives.")
        if are_samples or isinstance(labels, str):
            yield images, labels
        elif len(images) != len(labels):
            raise ValueError(f"Expected a label for each image, but got {len(images)} images and {len(labels)} labels.")
        else:
            yield from zip(images, labels, strict=True)


class _Form(NamedTuple):
    shape: tuple[int, int, int]
    has_full_scale: bool
    is_bytes: bool


def _form(images: list[Any], size: tuple[int, int] | None) -> _Form:
    shapes = []
    is_bytes = True
    for image in images:
        if getattr(image, "ndim", 3) != 3:
            raise ValueError(
                f"fit takes images [C, H, W], but got one of shape {list(image.shape)}. Give a grey image a channel "
                "axis, as in image[None], and a signal [C, L] a height, as in signal[:, None]."
            )
        pixels, has_full_scale = read_picture(image)
        shapes.append(pixels.shape[1:])
        is_bytes = is_bytes and has_full_scale and bool(((pixels * 255).round() / 255 == pixels).all())
    channels, heights, widths = zip(*shapes, strict=True)
    is_small = max(*heights, *widths) <= LARGEST_DEFAULT_SIDE
    if size is None and len({*zip(heights, widths, strict=True)}) == 1 and (is_small or not is_picture(images[0])):
        size = (heights[0], widths[0])
    side = min(LARGEST_DEFAULT_SIDE, statistics.median_low(map(min, heights, widths)))
    return _Form((max(channels), *(size or (side, side))), has_full_scale, is_bytes)


def _numbered(labels: list[Any], names: list[str] | None) -> tuple[Tensor, list[str]]:
    """The class indices, and a name for each class."""
    if all(isinstance(label, str) for label in labels):
        names = sorted(set(labels))
        numbers = {name: index for index, name in enumerate(names)}
        labels = [numbers[label] for label in labels]
    expected = "fit takes one class for each image: a name, or an index from 0 on."
    try:
        values = torch.tensor([float(np.asarray(label).item()) for label in labels], dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected} For one-hot labels, pass label.argmax().") from error
    wrong = values[(values != values.round()) | (values < 0) | (values >= len(names or range(MOST_CLASSES)))]
    if len(wrong):
        raise ValueError(f"{expected} One label is {wrong[0].item():g}.")
    indices = values.long()
    if len(indices.unique()) < 2:
        raise ValueError("All images are of one class. An ImageFolder needs a folder for each class; check its path.")
    return indices, names or [str(index) for index in range(int(indices.max()) + 1)]
