"""Batching for datasets whose transform already made spikes."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate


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
