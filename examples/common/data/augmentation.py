"""Random changes to uint8 images [N, C, H, W], drawn for each image."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor


def crop_and_flip(pixels: Tensor, padding: int = 4, mode: str = "constant", trim: int = 0) -> Tensor:
    """The paper's augmentation. The crops are `trim` pixels smaller than the images."""
    count, _, height, width = pixels.shape
    top, left = torch.randint(2 * padding + trim + 1, (2, count))
    windows = F.pad(pixels, [padding] * 4, mode).unfold(2, height - trim, 1).unfold(3, width - trim, 1)
    crops = windows[torch.arange(count), :, top, left]
    return torch.where(torch.rand(count, 1, 1, 1) < 0.5, crops.flip(-1), crops)


def shift(pixels: Tensor) -> Tensor:
    """A milder `crop_and_flip`, for short training."""
    return crop_and_flip(pixels, padding=2, mode="reflect")


def distort(pixels: Tensor) -> Tensor:
    """Zoom, turn and shear half of the images, blank a square in half, and change the contrast and colour of all."""
    count, channels, height, width = pixels.shape

    def up_to(most: float, *shape: int) -> Tensor:
        return (torch.rand(count, *shape) * 2 - 1) * most

    def half(*shape: int) -> Tensor:
        return torch.rand(count, *shape) < 0.5

    warp = torch.eye(2, 3) * (1 + up_to(0.15, 1, 1)) + F.pad(up_to(0.15, 2, 2), (0, 1))
    grid = F.affine_grid(warp, list(pixels.shape), align_corners=False)
    x = pixels.float() - 128
    x = torch.where(half(1, 1, 1), F.grid_sample(x, grid, "bicubic", "reflection", align_corners=False), x)
    rows, columns = ((torch.linspace(-1, 1, side) - up_to(1, 1)).abs() < 0.35 for side in (height, width))
    x = x.masked_fill((rows[:, :, None] & columns[:, None] & half(1, 1))[:, None], 0)
    x = x * (1 + up_to(0.25, 1, 1, 1)) + up_to(25, 1, 1, 1) + up_to(8, channels, 1, 1)
    return (x + 128).round().clamp(0, 255).byte()
