"""The dtype in which charge accumulates."""

from __future__ import annotations

from functools import cache

import torch
from torch import Tensor


def widen(x: Tensor) -> Tensor:
    """float64 as it is, and everything else as float32: half precision loses small currents."""
    return x if x.dtype in (torch.float32, torch.float64) else x.float()


def widened_like(x: Tensor) -> Tensor:
    """A tensor with the shape, dtype and device of `widen(x)`, at no cost. Its values may be anything."""
    return x if x.dtype in (torch.float32, torch.float64) else x.new_empty((), dtype=torch.float32).expand(x.shape)


def narrow(spikes: Tensor, like: Tensor) -> Tensor:
    """Undo `widen`: spikes in the dtype of the float input `like`. Those of integer input stay float32."""
    return spikes.to(like.dtype) if like.is_floating_point() else spikes


def widest_dtype(x: Tensor) -> torch.dtype:
    """float64, or the dtype of x on a device without that."""
    return torch.float64 if has_float64(x.device) else x.dtype


def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none, nor have some other accelerators."""
    return device.type in ("cpu", "cuda", "meta") or (device.type != "mps" and _computes_in_float64(device))


@cache
def _computes_in_float64(device: torch.device) -> bool:
    try:
        torch.ones(1, dtype=torch.float64, device=device).mul_(2)
    except (RuntimeError, TypeError):
        return False
    return True
