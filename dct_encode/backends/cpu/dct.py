"""The whole-image DCT of whitening through its kernel."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...encoding import bases
from ...support.modes import is_traced
from . import kernels
from .kernels import memory, runtime

LONGEST_SIDE = 64  # Beyond this, a BLAS library is the faster.


def accepts(x: Tensor) -> bool:
    """Small float64 planes that need no gradient."""
    if is_traced() or x.ndim < 2 or x.requires_grad or not kernels.accepts(x, torch.float64):
        return False
    return x.shape[-1] >= runtime.LANES and max(x.shape[-2:]) <= LONGEST_SIDE


def whole_dct(x: Tensor, dims: int, inverse: bool = False) -> Tensor:
    """Replaces `encoding.bases.whole_dct`."""
    if dims == 1:
        return bases.whole_dct(x, dims, inverse)
    from .kernels import dct_loops

    height, width = x.shape[-2:]
    out = memory.empty(x.shape, torch.float64)
    planes, results = (memory.array(each).reshape(-1, height, width) for each in (x, out))
    matrices = _matrix(height, not inverse), _matrix(width, inverse)
    runtime.run(dct_loops.transform, len(planes), 4 * x.numel(), planes, *matrices, results)
    return out


@lru_cache(maxsize=16)
def _matrix(length: int, transposed: bool) -> Any:
    matrix = bases.dct(length, 1)
    return np.ascontiguousarray(matrix.T if transposed else matrix)
