"""The orthonormal DCT of whole images: by a matrix along short axes, and by an FFT along long ones."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..support.modes import cached_tables, is_exported
from . import bases

LONGEST_MATRIX = 256


def dct(x: Tensor, dims: int, inverse: bool = False) -> Tensor:
    """Transform the last `dims` axes; coefficient i of an axis of n values has i / n half-cycles per value."""
    for _ in range(dims):
        length = int(x.shape[-1])
        if length <= LONGEST_MATRIX or is_exported():
            x = x @ _matrix(length, inverse, x.dtype, x.device)
        elif x.numel():
            order, places, turns = _fft_tables(length, x.dtype, x.device)
            x = torch.fft.fft(x * turns).real[..., places] if inverse else (torch.fft.fft(x[..., order]) * turns).real
        x = x.transpose(-1, -2) if dims == 2 else x
    return x


@cached_tables
def _matrix(length: int, inverse: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    matrix = bases.dct(length, 1)
    return torch.tensor(np.ascontiguousarray(matrix.T if inverse else matrix), dtype=dtype, device=device)


@cached_tables
def _fft_tables(length: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Makhoul's method: the even values and then the odd ones backwards, an FFT, and a quarter turn."""
    index = np.arange(length)
    order = np.concatenate([index[::2], index[1::2][::-1]])
    turns = np.exp(-0.5j * np.pi * index / length) * np.sqrt(np.where(index, 2, 1) / length)
    complex_dtype = torch.promote_types(dtype, torch.complex64)
    tables = torch.tensor(order), torch.tensor(np.argsort(order)), torch.tensor(turns, dtype=complex_dtype)
    return tables[0].to(device), tables[1].to(device), tables[2].to(device)
