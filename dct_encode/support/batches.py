"""Read data in the forms that users hand it over."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .checks import whole_number
from .inputs import as_float_tensor
from .statistics import Reservoir

Batches = Iterable[Any]
"""A DataLoader, any iterable of images or (images, labels) pairs, or one tensor."""


def pairs(batches: Batches) -> Iterator[tuple[Any, Any]]:
    """Yield (images, labels) for each batch, with None where there are no labels."""
    if isinstance(batches, Tensor | np.ndarray) or _is_one_pair(batches):
        batches = [batches]
    for batch in batches:
        if isinstance(batch, tuple | list):
            yield batch[0], (batch[1] if len(batch) > 1 else None)
        else:
            yield batch, None


def _is_one_pair(batches: Batches) -> bool:
    if not isinstance(batches, tuple | list) or len(batches) != 2:
        return False
    images, labels = batches
    return isinstance(images, Tensor) and isinstance(labels, Tensor) and labels.ndim == 1 < images.ndim


def labelled(batches: Batches, device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield (images, labels) on `device`; refuse unlabelled batches, or none at all."""
    count = 0
    for images, labels in pairs(batches):
        if labels is None:
            raise ValueError("These batches have no labels. Pass (images, labels) pairs, as a DataLoader gives.")
        images, labels = as_float_tensor(images).to(device), torch.as_tensor(labels, device=device)
        if labels.shape != images.shape[:1]:
            raise ValueError(
                f"Expected images [N, ...] with class indices [N], but got {list(images.shape)} "
                f"with {list(labels.shape)}."
            )
        count += len(labels)
        if len(labels):
            yield images, labels.long()
    if not count:
        raise ValueError("The batches hold no images. A generator is empty after one pass; use a list or DataLoader.")


def sample_images(batches: Batches, count: int) -> tuple[Tensor, Tensor | None]:
    """At most `count` float images drawn evenly from all batches, and their class indices if all have them."""
    sample, all_labelled = Reservoir(whole_number("samples", count)), True
    for data, labels in pairs(batches):
        images = as_float_tensor(data).detach()
        if images.ndim < 2 or (sample.columns and images.shape[1:] != sample.columns[0].shape[1:]):
            raise ValueError(
                f"Expected batches [N, ...] of equally sized images, but got one of shape {list(images.shape)}."
            )
        all_labelled = all_labelled and isinstance(labels, Tensor) and labels.shape == images.shape[:1]
        sample.add(images, labels.to(images.device) if all_labelled else images.new_zeros(len(images)))
    if not sample.columns or not len(sample.columns[0]):
        raise ValueError("The calibration set is empty. Pass at least one batch of images.")
    return sample.columns[0], sample.columns[1] if all_labelled else None


def device_of(module: torch.nn.Module) -> torch.device:
    """Where the module keeps its weights."""
    return next((parameter.device for parameter in module.parameters()), torch.device("cpu"))
