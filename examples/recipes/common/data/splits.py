"""Labelled images held in memory, and the batches drawn from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Batch = tuple[Tensor, Tensor]
TINY_IMAGENET_MEAN = (0.480, 0.448, 0.398)
TINY_IMAGENET_DEVIATION = (0.277, 0.269, 0.282)


def to_signed(pixels: Tensor) -> Tensor:
    """Scale 0..255 to [-1, 1], as the paper does."""
    return pixels / 255 * 2 - 1


def standardised(pixels: Tensor) -> Tensor:
    """Scale RGB images [N, 3, H, W] from 0..255 as the paper's code does TinyImageNet."""
    if pixels.shape[1] != len(TINY_IMAGENET_MEAN):
        raise ValueError(
            f"TinyImageNet's statistics are for RGB, but got {pixels.shape[1]} channels. Use --no-standardise."
        )
    channels = zip(pixels.unbind(1), TINY_IMAGENET_MEAN, TINY_IMAGENET_DEVIATION, strict=True)
    return torch.stack([(channel / 255 - mean) / deviation for channel, mean, deviation in channels], 1)


@dataclass(frozen=True)
class Split:
    """uint8 images [N, C, H, W] with their labels [N], and the classes' names if the source has them."""

    pixels: Tensor
    labels: Tensor
    classes: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: slice | Tensor) -> Split:
        return Split(self.pixels[index], self.labels[index], self.classes)

    def hold_out(self, most: int) -> tuple[Split, Split]:
        """The images to train on, and others for validation: a tenth, but no more than `most`.

        Those are the last ones if the images come shuffled, as CIFAR's do, and else a fixed random sample.
        """
        count = min(most, len(self) // 10)
        kept = len(self) - count
        if self._is_shuffled(kept):
            return self[:kept], self[kept:]
        order = self._shuffled()
        return self[order[count:]], self[order[:count]]

    def batches(self, size: int, scale: Callable[[Tensor], Tensor] = to_signed) -> list[Batch]:
        """All images in order, without augmentation."""
        return list(zip(map(scale, self.pixels.split(size)), self.labels.split(size), strict=True))

    def sample(self, count: int | None) -> Split:
        """A fixed random subset, safe where images are sorted by class; everything for None."""
        if count is None or count >= len(self):
            return self
        return self[self._shuffled()[:count]]

    def shuffle_(self) -> None:
        """Put the images in the order in which `sample` takes them. A second copy of TinyImageNet would take 1.2 GB."""
        order = self._shuffled()
        for part in (self.labels, *self.pixels.unbind(2)):
            part.copy_(part[order])

    def _is_shuffled(self, start: int) -> bool:
        """Whether neighbours seldom share a class, and the images from `start` on have the classes' usual shares."""
        shares = self.labels.bincount() / len(self)
        last_shares = self.labels[start:].bincount(minlength=len(shares)) / max(1, len(self) - start)
        repeats = (self.labels[1:] == self.labels[:-1]).float().mean()
        return bool(repeats < shares.square().sum() + 0.1 and (shares - last_shares).abs().sum() < 0.3)

    def _shuffled(self) -> Tensor:
        return torch.randperm(len(self), generator=torch.Generator().manual_seed(0))
