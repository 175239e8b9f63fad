"""Labelled images held in memory, and the batches drawn from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

Batch = tuple[Tensor, Tensor]


def to_signed(pixels: Tensor) -> Tensor:
    """Scale 0..255 to [-1, 1], as the paper does."""
    return pixels / 255 * 2 - 1


def crop_and_flip(pixels: Tensor, padding: int = 4, mode: str = "constant") -> Tensor:
    """The paper's augmentation, drawn per image for a whole [N, C, H, W] batch."""
    count, _, height, width = pixels.shape
    top, left = torch.randint(2 * padding + 1, (2, count))
    windows = F.pad(pixels, [padding] * 4, mode).unfold(2, height, 1).unfold(3, width, 1)
    crops = windows[torch.arange(count), :, top, left]
    return torch.where(torch.rand(count, 1, 1, 1) < 0.5, crops.flip(-1), crops)


@dataclass(frozen=True)
class Split:
    """uint8 images [N, C, H, W] with their labels [N]."""

    pixels: Tensor
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: slice | Tensor) -> Split:
        return Split(self.pixels[index], self.labels[index])

    def batches(self, size: int, scale: Callable[[Tensor], Tensor] = to_signed) -> list[Batch]:
        """All images in order, without augmentation."""
        return list(zip(map(scale, self.pixels.split(size)), self.labels.split(size), strict=True))

    def sample(self, count: int | None) -> Split:
        """A fixed random subset, safe where images are sorted by class; everything for None."""
        if count is None or count >= len(self):
            return self
        return self[torch.randperm(len(self), generator=torch.Generator().manual_seed(0))[:count]]
