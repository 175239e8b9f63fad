"""The dtype in which charge accumulates."""

from __future__ import annotations

import torch
from torch import Tensor


def widen(x: Tensor) -> Tensor:
    """float64 as it is, and everything else as float32: half precision loses small currents."""
    return x if x.dtype in (torch.float32, torch.float64) else x.float()


def narrow(spikes: Tensor, like: Tensor) -> Tensor:
    """Undo `widen`: spikes in the dtype of the float input `like`. Those of integer input stay float32."""
    return spikes.to(like.dtype) if like.is_floating_point() else spikes
