"""Fused CPU kernels. Each equals a plain torch definition elsewhere, and tests hold them equal."""

from __future__ import annotations

import importlib
import warnings
from functools import cache

import torch
from torch import Tensor

from ....support.modes import is_exported, is_transformed


def accepts(x: Tensor, dtype: torch.dtype = torch.float32) -> bool:
    """Whether a kernel can take this tensor."""
    if x.device.type != "cpu" or x.dtype != dtype or x.numel() == 0 or is_transformed() or is_exported():
        return False
    return torch.compiler.is_compiling() or _numba_loads()


@cache
def _numba_loads() -> bool:
    try:
        numba = importlib.import_module("numba")
    except ImportError as error:
        warnings.warn(f"Using the slower torch code, as Numba does not load ({error}). Reinstall numba.", stacklevel=2)
        return False
    return not numba.config.DISABLE_JIT
