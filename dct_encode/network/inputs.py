"""Read a network's input: from pictures, arrays and tensors to the floats that its encoder takes."""

import os
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..data.batches import BATCH_SIZE
from ..data.pictures import is_picture, picture_files
from ..data.preprocessing import read_pixels, resized
from ..encoding.base import Encoder
from .config import NetworkConfig


def read(data: Any, encoder: Encoder, config: NetworkConfig) -> Tensor:
    """One sample or a batch, in the network's size and units."""
    preprocessing = config.preprocessing if encoder.takes_pictures else None
    if is_picture(data):
        has_picture_shape = preprocessing and len(preprocessing.shape) == 3
        data, floats = read_pixels(data, preprocessing.shape if preprocessing and has_picture_shape else None)
    else:
        floats = encoder.as_floats(data)
    return preprocessing.apply(data, floats) if preprocessing else floats


def read_batch(data: Any, encoder: Encoder, config: NetworkConfig) -> Tensor:
    """The same for what must be a batch."""
    if is_picture(data):
        raise ValueError("The network takes batches of tensors. For a file or a PIL image, call net.classify(image).")
    batch = read(data, encoder, config)
    if batch.ndim != config.image_ndim:
        raise ValueError(
            f"The network takes batches with {config.image_ndim} axes, but got shape {list(batch.shape)}. "
            "Give a single sample a batch axis with sample[None]."
        )
    return batch


def in_batches(data: Any, encoder: Encoder, config: NetworkConfig) -> Iterator[Tensor]:
    """What `classify` takes, as small batches in the network's own size."""
    preprocessing = config.preprocessing
    if isinstance(data, str | os.PathLike) and Path(data).expanduser().is_dir():
        data = picture_files(Path(data).expanduser())
    elif is_picture(data) or getattr(data, "ndim", None) == config.image_ndim - 1:
        data = [data]
    items = iter(data)
    # Recordings may differ in length, so each is a batch of its own.
    while chunk := list(islice(items, BATCH_SIZE if encoder.takes_pictures else 1)):
        if not preprocessing and any(map(is_picture, chunk)):
            raise ValueError("This network does not know the size and scale of its pictures. Pass tensors.")
        samples = [read(item, encoder, config) for item in chunk]
        if preprocessing and len(preprocessing.shape) == 3:
            samples = [resized(sample, preprocessing.shape) for sample in samples]
        yield torch.cat([each if each.ndim == config.image_ndim else each[None] for each in samples])
