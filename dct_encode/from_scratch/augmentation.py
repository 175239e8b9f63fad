"""Random changes to images [N, C, H, W] in any units, drawn for each image."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

NOISY_SHARE = 0.25
MOST_NOISE = 0.06  # The deviation, as a share of the range: 15 grey levels.


def crop(images: Tensor, padding: int, trim: int = 0, mode: str = "reflect") -> Tensor:
    """Pad each side, and cut out a window that is `trim` pixels smaller than the image."""
    count, _, height, width = images.shape
    top, left = torch.randint(2 * padding + trim + 1, (2, count), device=images.device)
    windows = F.pad(images, [padding] * 4, mode).unfold(2, height - trim, 1).unfold(3, width - trim, 1)
    return windows[torch.arange(count, device=images.device), :, top, left]


def mirror(images: Tensor) -> Tensor:
    """Swap left and right in half of them."""
    return torch.where(_chance(images, 0.5), images.flip(-1), images)


def distort(images: Tensor, recolours: bool = True) -> Tensor:
    """Zoom, turn and shear half of them, blank a square in half, and maybe change the contrast and colour of all."""
    count, channels, height, width = images.shape
    low, high = torch.aminmax(images)
    middle = (low + high) / 2

    def up_to(most: float, *shape: int) -> Tensor:
        return (torch.rand(count, *shape, device=images.device) * 2 - 1) * most

    warp = torch.eye(2, 3, device=images.device) * (1 + up_to(0.15, 1, 1)) + F.pad(up_to(0.15, 2, 2), (0, 1))
    grid = F.affine_grid(warp, list(images.shape), align_corners=False)
    x = images - middle
    x = torch.where(_chance(x, 0.5), F.grid_sample(x, grid, "bicubic", "reflection", align_corners=False), x)
    rows, columns = (
        (torch.linspace(-1, 1, side, device=x.device) - up_to(1, 1)).abs() < 0.35 for side in (height, width)
    )
    x = x.masked_fill((rows[:, :, None] & columns[:, None])[:, None] & _chance(x, 0.5), 0)
    if recolours:
        x = x * (1 + up_to(0.25, 1, 1, 1)) + (up_to(0.1, 1, 1, 1) + up_to(0.03, channels, 1, 1)) * (high - low)
    return (x + middle).clamp(low, high)


def add_noise(images: Tensor) -> Tensor:
    """Give some of them Gaussian noise, each of another strength."""
    low, high = torch.aminmax(images)
    strength = MOST_NOISE * torch.rand_like(images[:, :1, :1, :1]) * _chance(images, NOISY_SHARE)
    return (images + torch.randn_like(images) * strength * (high - low)).clamp(low, high)


def _chance(images: Tensor, probability: float) -> Tensor:
    return torch.rand(len(images), 1, 1, 1, device=images.device) < probability
