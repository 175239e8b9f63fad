"""Where each block's pixels come from, and where they go.

Blocks are laid side by side. The last one along an axis repeats the edge pixel as far as it
overhangs, and that padding is cropped from the output.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


def laid_out_length(length: int, side: int, stride: int) -> int:
    """An axis's length once its blocks lie side by side."""
    overlaps: Any = (torch.sym_max(length - side, 0) + stride - 1) // stride
    return length + overlaps * (side - stride)


def original_length(length: int, side: int, stride: int) -> int:
    """The inverse of `laid_out_length`."""
    return length - (length - 1) // side * (side - stride)


@dataclass(frozen=True)
class Blocks:
    """Index tables for one image size, all on flattened images."""

    image_shape: tuple[int, ...]
    shape: tuple[int, ...]
    source: Tensor  # [place, block]: the image pixel at each place of each block
    block_of: Tensor  # [output pixel]
    place_of: Tensor  # [output pixel]

    @classmethod
    def over(cls, image_shape: Sequence[int], side: int, stride: int, device: torch.device) -> Blocks:
        """Build the tables one axis at a time."""
        shape = tuple(laid_out_length(length, side, stride) for length in image_shape)
        source = torch.zeros(1, 1, dtype=torch.long, device=device)
        block_of = place_of = source[0]
        for length, laid_out in zip(image_shape, shape, strict=True):
            count = math.ceil(laid_out / side)
            along = torch.arange(side, device=device)[:, None] + stride * torch.arange(count, device=device)
            source = source[:, None, :, None] * length + along.clamp(max=length - 1)[:, None, :]
            source = source.flatten(2).flatten(0, 1)
            position = torch.arange(laid_out, device=device)
            block_of = (block_of[:, None] * count + position // side).flatten()
            place_of = (place_of[:, None] * side + position % side).flatten()
        return cls(tuple(image_shape), shape, source, block_of, place_of)

    def lay_out(self, image: Tensor) -> Tensor:
        """[..., *image_shape] -> [..., *shape]."""
        origin = self.source[self.place_of, self.block_of]
        return image.flatten(-len(self.shape))[..., origin].unflatten(-1, self.shape)

    def merge(self, laid_out: Tensor) -> Tensor:
        """[..., *shape] -> [..., *image_shape], averaging where blocks overlap."""
        origin = self.source[self.place_of, self.block_of]
        flat = laid_out.flatten(-len(self.shape))
        total = flat.new_zeros(*flat.shape[:-1], math.prod(self.image_shape)).index_add(-1, origin, flat)
        copies = flat.new_zeros(total.shape[-1]).index_add(0, origin, flat.new_ones(len(origin)))
        return (total / copies).unflatten(-1, self.image_shape)
