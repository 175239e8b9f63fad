"""Read any labelled data once, into images of one size that can be drawn at random."""

import itertools
import math
import os
import statistics
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    default_collate,
)
from tqdm.auto import tqdm

from ..data.batches import Batches, holds_samples, raw_batches, with_labels
from ..data.datasets import class_names_of, output_for, outputs_for_labels, split
from ..data.pictures import is_picture
from ..data.preprocessing import Preprocessing, has_full_scale, picture_shape_for, read_pixels
from ..torch_utils.tensors import upload

MAX_DEFAULT_SIDE = 64  # Of a square. Other shapes get as many pixels.
SAMPLED_IMAGES = 32  # The images from which the size and channels are chosen.
MAX_CLASSES = 2**17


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


class Form(NamedTuple):
    """How all images are stored."""

    shape: tuple[int, int, int]
    has_full_scale: bool
    is_bytes: bool


def read_all(
    dataset: Batches,
    validation: Batches | None,
    size: tuple[int, int] | None,
    model: nn.Module | None,
    progress: bool,
    choose_form: Callable[[Batches, list[Any], tuple[int, int] | None], Form],
) -> LabelledImages:
    """In this `size`, or else in the data's own shape."""
    dataset = _unwrapped(with_labels(dataset))
    samples = _samples(dataset)
    first = list(itertools.islice(samples, SAMPLED_IMAGES))
    if not first:
        raise ValueError("The data set is empty. Pass labelled images.")
    total = len(dataset) if holds_samples(dataset) else None
    shape, is_scaled, is_bytes = choose_form(dataset, [image for image, _ in first], size)
    if model is not None and is_picture(first[0][0]):
        shape = picture_shape_for(model, shape)

    labels: list[Any] = []
    with tempfile.TemporaryFile() as file:

        def store(source: Any, label: Any) -> None:
            image, pixels = read_pixels(source, shape)
            name = source if isinstance(source, str | os.PathLike) else f"Image number {len(labels)}"
            if has_full_scale(image) != is_scaled:
                raise ValueError(f"{name} and the first image are not both unsigned integers. Store all of them alike.")
            if not pixels.isfinite().all():
                raise ValueError(f"{name} holds NaN or infinity. Mend it, or leave it out.")
            pixels = (pixels * 255).round().byte() if is_bytes else pixels * 2 - 1 if is_scaled else pixels.float()
            file.write(pixels.numpy(force=True).tobytes())
            labels.append(label)

        for sample in tqdm(itertools.chain(first, samples), "read", total, disable=not progress, leave=False):
            store(*sample)
        for_training = len(labels)
        indices, classes = _numbered(labels, class_names_of(dataset), None)
        if len(indices.unique()) < 2:
            raise ValueError("All images are of one class. A folder needs a subfolder for each class; check its path.")
        if validation is not None:
            validation = _unwrapped(with_labels(validation))
            for sample in _samples(validation):
                store(*sample)
            indices = torch.cat([indices, _numbered(labels[for_training:], class_names_of(validation), classes)[0]])
        file.flush()
        mapped = np.memmap(file, np.uint8 if is_bytes else np.float32, "c", shape=(len(labels), *shape))
    stored = torch.from_numpy(mapped)
    preprocessing = Preprocessing(shape, [-1.0] * shape[0], [1.0] * shape[0], one_size=True)
    if not is_scaled:
        preprocessing = Preprocessing.of(stored[:: 1 + len(stored) // 512], one_size=True)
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
    for images, labels in raw_batches(dataset):
        if labels is None:
            raise ValueError("These images have no labels. Pass (image, label) pairs, or a subfolder for each class.")
        if len(images) != len(labels):
            raise ValueError(f"Expected a label for each image, but got {len(images)} images and {len(labels)} labels.")
        yield from zip(images, labels, strict=True)


def typical_form(dataset: Batches, first: list[Any], size: tuple[int, int] | None) -> Form:
    """From images throughout the data where that can be indexed, as the `first` may all be of one class."""
    total = len(dataset) if holds_samples(dataset) else 0
    if total <= SAMPLED_IMAGES:
        return form_of(first, size)
    return form_of([split(dataset[index * total // SAMPLED_IMAGES])[0] for index in range(SAMPLED_IMAGES)], size)


def form_of(images: list[Any], size: tuple[int, int] | None, keeps_aspect_ratio: bool = True) -> Form:
    """The form that suits these images, in the `size` if one is given."""
    shapes = []
    is_bytes = True
    for source in images:
        if getattr(source, "ndim", 3) != 3:
            raise ValueError(
                f"fit takes images [C, H, W], but got one of shape {list(source.shape)}. Give a grey image a channel "
                "axis, as in image[None], and a signal [C, L] a height, as in signal[:, None]."
            )
        image, pixels = read_pixels(source)
        shapes.append(pixels.shape)
        is_bytes = is_bytes and has_full_scale(image) and bool(((pixels * 255).round() / 255 == pixels).all())
    channels, heights, widths = zip(*shapes, strict=True)
    is_small = max(*heights, *widths) <= MAX_DEFAULT_SIDE
    if size is None and len({*zip(heights, widths, strict=True)}) == 1 and (is_small or not is_picture(images[0])):
        size = (heights[0], widths[0])
    stretch = math.exp(statistics.median(np.log(np.divide(widths, heights)))) if keeps_aspect_ratio else 1
    side = min(statistics.median_low(map(min, heights, widths)), MAX_DEFAULT_SIDE / max(stretch, 1 / stretch) ** 0.5)
    size = size or (max(1, round(side * max(1, 1 / stretch))), max(1, round(side * max(1, stretch))))
    return Form((max(channels), *size), has_full_scale(image), is_bytes)


def _numbered(labels: list[Any], names: dict[int, str], classes: list[str] | None) -> tuple[Tensor, list[str]]:
    """Each label's output, and the outputs' names. Those are the data's own unless `classes` are given."""
    if labels and all(isinstance(label, str) for label in labels):
        classes = classes or sorted(set(map(str, labels)))
        outputs = {name: output_for(name, classes) for name in set(labels)}
        return torch.tensor([outputs[label] for label in labels], device="cpu"), classes
    expected = "fit takes one class for each image: a name, or an index from 0 on."
    try:
        values = [float(np.asarray(label.cpu() if isinstance(label, Tensor) else label).item()) for label in labels]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected} For one-hot labels, pass label.argmax().") from error
    known = names or range(len(classes) if classes else MAX_CLASSES)
    for value in set(values):
        if not value.is_integer() or int(value) not in known:
            raise ValueError(f"{expected} One label is {value:g}.")
    classes = classes or list(names.values()) or [str(index) for index in range(int(max(values)) + 1)]
    renumbered = outputs_for_labels(names, classes)
    indices = [renumbered.get(int(value), int(value)) for value in values]
    return torch.tensor(indices, dtype=torch.long, device="cpu"), classes
