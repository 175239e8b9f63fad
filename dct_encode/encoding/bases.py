"""Split a block or a whole image into frequencies.

As in the paper, a flattened block X has the coefficients Y = X @ T, for a basis T.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..support.backend import fastest
from ..support.checks import fits_in_memory
from ..support.modes import is_exported, is_traced
from ..support.tables import cached_tables
from .settings import Settings

Matrix = NDArray[np.floating[Any]]

# Beyond this, float32 components no longer sum to the block.
MAX_CONDITION = 1e6
LONGEST_MATRIX = 256
FFT_VALUES = 2**19


def zigzag(side: int) -> list[int]:
    """Flat indices of a square in JPEG's order: (0,0), (0,1), (1,0), (2,0), ..."""

    def place(index: int) -> tuple[int, int]:
        row, column = divmod(index, side)
        return row + column, (row if (row + column) % 2 else column)

    return sorted(range(side * side), key=place)


def dct(side: int, dims: int) -> Matrix:
    """The orthonormal DCT-II, lowest frequency first."""
    matrix = np.cos(np.outer(np.arange(side) + 0.5, np.arange(side)) * np.pi / side) * math.sqrt(2 / side)
    matrix[:, 0] = math.sqrt(1 / side)
    return matrix if dims == 1 else np.kron(matrix, matrix)[:, zigzag(side)]


def pca(covariance: Matrix) -> Matrix:
    """Eigenvectors, by falling variance."""
    return np.linalg.eigh(covariance).eigenvectors[:, ::-1]


def checked(basis: Any) -> tuple[float, ...]:
    """A user's matrix as plain values, if it is square and invertible."""
    matrix = np.array(basis.tolist() if isinstance(basis, torch.Tensor) else basis, dtype=np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"basis must be a name or a square matrix, but got shape {list(matrix.shape)}.")
    if not np.isfinite(matrix).all():
        raise ValueError("basis holds NaN or infinity. Pass a finite, invertible matrix.")
    if np.linalg.cond(matrix) > MAX_CONDITION:
        raise ValueError("basis is singular, or nearly so, and cannot rebuild a block. Pass an invertible matrix.")
    return tuple(matrix.flatten().tolist())


def transform_matrix(settings: Settings, side: int, dims: int) -> Matrix:
    """The matrix T that the settings name."""
    size = side**dims
    fits_in_memory((size, size), 4 * 8, "That is the basis. Use a smaller block_size, or dims=1 for signals.")
    basis = settings.fitted_basis or settings.basis
    if not isinstance(basis, str):
        if len(basis) != size**2:
            raise ValueError(f"The PCA basis was not calibrated on {dims}-D blocks. Calibrate it on input like this.")
        return np.reshape(basis, (size, size))
    if basis == "pca":
        raise ValueError('basis="pca" is learned from data. Call encoder.calibrate(batches) first.')
    if basis == "dct":
        return dct(side, dims)
    # RandomState's stream is frozen, so a saved seed gives the same basis in every NumPy.
    random = np.random.RandomState(settings.seed).standard_normal((size, size))
    return random if basis == "random" else np.linalg.qr(random).Q


def image_dct(x: Tensor, dims: int, inverse: bool = False) -> Tensor:
    """The orthonormal DCT of the last `dims` axes, whole: by a matrix along short axes, by an FFT along long ones.

    Coefficient i of an axis of n values has i / n half-cycles per value.
    """
    return fastest(whole_dct, x)(x, dims, inverse)


def whole_dct(x: Tensor, dims: int, inverse: bool) -> Tensor:
    """The reference for `image_dct`."""
    for _ in range(dims):
        length = int(x.shape[-1])
        if length <= LONGEST_MATRIX or is_exported():
            x = x.contiguous() @ _matrix(length, inverse, x.dtype, x.device)
        elif x.ndim > 1 and x.numel() > FFT_VALUES and not is_traced():  # An FFT needs six times its input's memory.
            rows = max(1, FFT_VALUES * x.shape[-2] // x.numel())
            x = torch.cat([_by_fft(part, inverse) for part in x.split(rows, -2)], -2)
        elif x.numel():
            x = _by_fft(x, inverse)
        x = x.transpose(-1, -2) if dims == 2 else x
    return x


def _by_fft(x: Tensor, inverse: bool) -> Tensor:
    """Makhoul's method: the even values and then the odd ones backwards, an FFT, and a quarter turn."""
    length = int(x.shape[-1])
    turns = _quarter_turns(length, x.dtype, x.device)
    if not inverse:
        return (torch.fft.fft(torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)) * turns).real.contiguous()
    values = torch.fft.fft(x * turns).real
    half = (length + 1) // 2
    return torch.stack([values[..., :half], values[..., -half:].flip(-1)], -1).flatten(-2)[..., :length]


@cached_tables
def _matrix(length: int, inverse: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    matrix = dct(length, 1)
    return torch.tensor(np.ascontiguousarray(matrix.T if inverse else matrix), dtype=dtype, device=device)


@cached_tables
def _quarter_turns(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = np.arange(length)
    turns = np.exp(-0.5j * np.pi * index / length) * np.sqrt(np.where(index, 2, 1) / length)
    return torch.tensor(turns, dtype=torch.promote_types(dtype, torch.complex64)).to(device)
