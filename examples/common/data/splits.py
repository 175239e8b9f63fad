"""Labelled images held in memory, and the batches drawn from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Batch = tuple[Tensor, Tensor]


def to_signed(pixels: Tensor) -> Tensor:
    """Scale 0..255 to [-1, 1], as the paper does."""
    return pixels / 255 * 2 - 1


@dataclass(frozen=True)
class Split:
    """uint8 images [N, C, H, W] with their labels [N]."""

    pixels: Tensor
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: slice | Tensor) -> Split:
        return Split(self.pixels[index], self.labels[index])

    def hold_out(self, most: int) -> tuple[Split, Split]:
        """The images to train on, and the last ones for validation: a tenth, but no more than `most`."""
        kept = len(self) - min(most, len(self) // 10)
        return self[:kept], self[kept:]

    def batches(self, size: int, scale: Callable[[Tensor], Tensor] = to_signed) -> list[Batch]:
        """All images in order, without augmentation."""
        return list(zip(map(scale, self.pixels.split(size)), self.labels.split(size), strict=True))

    def sample(self, count: int | None) -> Split:
        """A fixed random subset, safe where images are sorted by class; everything for None."""
        if count is None or count >= len(self):
            return self
        return self[self._shuffled()[:count]]

    def without_sample(self, count: int) -> Split:
        """The images that `sample` leaves."""
        return self[self._shuffled()[count:]]

    def _shuffled(self) -> Tensor:
        return torch.randperm(len(self), generator=torch.Generator().manual_seed(0))
