"""Settings that are one number, or one for each channel."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .precision import widen

PerChannel = float | Sequence[float] | Tensor


def channel_values(name: str, values: PerChannel) -> Tensor:
    """A finite number or one per channel, as a new tensor of shape [] or [C]."""
    tensor = torch.as_tensor(values).detach().clone()
    if tensor.ndim and tensor.numel() != max(tensor.shape):
        raise ValueError(f"{name} must be a number or one per channel, but got shape {list(tensor.shape)}.")
    if not tensor.numel() or not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but got {values}.")
    return widen(tensor.flatten() if tensor.ndim else tensor)


def per_channel(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Shape one value, or one per channel, to broadcast over a step of shape [N, C, ...]."""
    if values.numel() == 1:
        return values.reshape(())
    if len(shape) < 2 or shape[1] != len(values):
        raise ValueError(
            f"There are values for {len(values)} channels, so each step must be [N, {len(values)}, ...], "
            f"but it is {list(shape)}."
        )
    return values.reshape([-1] + [1] * (len(shape) - 2))
