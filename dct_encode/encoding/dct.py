"""The discrete cosine transform: as the basis of a block, and of a whole image."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..torch_utils.internals import is_exported, is_traced
from ..torch_utils.tensors import cached_tables

Matrix = NDArray[np.floating[Any]]

MAX_MATRIX_SIDE = 256  # A longer axis takes an FFT.
FFT_VALUES = 2**19


def zigzag(side: int) -> list[int]:
    """Flat indices of a square in JPEG's order: (0,0), (0,1), (1,0), (2,0), ..."""

    def place(index: int) -> tuple[int, int]:
        row, column = divmod(index, side)
        return row + column, (row if (row + column) % 2 else column)

    return sorted(range(side * side), key=place)


def dct_basis(side: int, dims: int) -> Matrix:
    """The orthonormal DCT-II, lowest frequency first."""
    matrix = np.cos(np.outer(np.arange(side) + 0.5, np.arange(side)) * np.pi / side) * math.sqrt(2 / side)
    matrix[:, 0] = math.sqrt(1 / side)
    return matrix if dims == 1 else np.kron(matrix, matrix)[:, zigzag(side)]


def image_dct(x: Tensor, dims: int, inverse: bool = False) -> Tensor:
    """The orthonormal DCT of the last `dims` axes, whole: by a matrix along short axes, by an FFT along long ones.

    Coefficient i of an axis of n values has i / n half-cycles per value.
    """
    for axis in (-1, -2)[:dims]:
        length = int(x.shape[axis])
        if length <= MAX_MATRIX_SIDE or is_exported():
            matrix = _matrix(length, inverse, x.dtype, x.device)
            x = x @ matrix if axis == -1 else matrix.T @ x
        elif x.numel():
            x = _by_fft(x.transpose(axis, -1), inverse).transpose(axis, -1)
    return x


def _by_fft(x: Tensor, inverse: bool) -> Tensor:
    """Makhoul's method: the even values and then the odd ones backwards, an FFT, and a quarter turn."""
    if x.ndim > 1 and x.shape[-2] > 1 and x.numel() > FFT_VALUES and not is_traced():
        # An FFT needs six times its input's memory.
        return torch.cat([_by_fft(half, inverse) for half in x.chunk(2, -2)], -2)
    length = int(x.shape[-1])
    turns = _quarter_turns(length, x.dtype, x.device)
    if not inverse:
        return (torch.fft.fft(torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)) * turns).real.contiguous()
    values = torch.fft.fft(x * turns).real
    half = (length + 1) // 2
    return torch.stack([values[..., :half], values[..., -half:].flip(-1)], -1).flatten(-2)[..., :length]


@cached_tables
def _matrix(length: int, inverse: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    matrix = dct_basis(length, 1)
    return torch.tensor(np.ascontiguousarray(matrix.T if inverse else matrix), dtype=dtype, device=device)


@cached_tables
def _quarter_turns(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = np.arange(length)
    turns = np.exp(-0.5j * np.pi * index / length) * np.sqrt(np.where(index, 2, 1) / length)
    return torch.tensor(turns, dtype=torch.promote_types(dtype, torch.complex64)).to(device)
