"""JPEG's YCbCr, applied as the paper's code does: to the input as it comes, whatever its range."""

from __future__ import annotations

import torch
from torch import Tensor

CHROMA_OFFSET = 128 / 255


def is_colour(image: Tensor, dims: int) -> bool:
    """Whether the input is [..., 3, H, W]."""
    return dims == 2 and image.ndim >= 3 and image.shape[-3] == 3


def to_ycbcr(image: Tensor) -> Tensor:
    """[..., 3, H, W] RGB -> YCbCr."""
    red, green, blue = image.unbind(-3)
    luma = 0.299 * red + 0.587 * green + 0.114 * blue
    blue_chroma = -0.168736 * red - 0.331264 * green + 0.5 * blue + CHROMA_OFFSET
    red_chroma = 0.5 * red - 0.418688 * green - 0.081312 * blue + CHROMA_OFFSET
    return torch.stack([luma, blue_chroma, red_chroma], -3)


def to_rgb(image: Tensor) -> Tensor:
    """[..., 3, H, W] YCbCr -> RGB."""
    luma, blue_chroma, red_chroma = image.unbind(-3)
    red = luma + 1.402 * (red_chroma - CHROMA_OFFSET)
    blue = luma + 1.772 * (blue_chroma - CHROMA_OFFSET)
    return torch.stack([red, (luma - 0.299 * red - 0.114 * blue) / 0.587, blue], -3)
