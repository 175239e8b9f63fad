"""Transform matrices. As in the paper, a flattened block X has the coefficients Y = X @ T."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ..support.checks import fits_in_memory
from .settings import Settings

Matrix = NDArray[np.floating[Any]]

# Beyond this, float32 components no longer sum to the block.
MAX_CONDITION = 1e6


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
