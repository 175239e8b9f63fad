"""JPEG's YCbCr, applied as the paper's code does: to the input as it comes, whatever its range."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..support.sums import sum_of_products
from ..support.tables import cached_tables

TO_YCBCR = ((0.299, 0.587, 0.114), (-0.168736, -0.331264, 0.5), (0.5, -0.418688, -0.081312))
CHROMA_OFFSET = 128 / 255


def to_ycbcr(image: Tensor) -> Tensor:
    """[..., 3, H, W] RGB -> YCbCr."""
    matrix, offsets = _tables(image.dtype, image.device)
    planes = image.reshape(-1, 3, 1, *image.shape[-2:]).transpose(0, 1)
    return (sum_of_products(planes, matrix) + offsets).reshape(image.shape)


def to_rgb(image: Tensor) -> Tensor:
    """[..., 3, H, W] YCbCr -> RGB."""
    luma, blue_chroma, red_chroma = image.unbind(-3)
    red = luma + 1.402 * (red_chroma - CHROMA_OFFSET)
    blue = luma + 1.772 * (blue_chroma - CHROMA_OFFSET)
    return torch.stack([red, (luma - 0.299 * red - 0.114 * blue) / 0.587, blue], -3)


@cached_tables
def _tables(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    tables = np.array(TO_YCBCR).T.reshape(3, 1, 3, 1, 1), np.reshape([0, CHROMA_OFFSET, CHROMA_OFFSET], (3, 1, 1))
    matrix, offsets = (torch.tensor(table, dtype=dtype, device=device) for table in tables)
    return matrix, offsets
