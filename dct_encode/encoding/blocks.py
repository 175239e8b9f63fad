"""Where each block's pixels come from, and where they go.

Blocks are laid side by side. The last one along an axis repeats the edge pixel as far as it
overhangs, and that padding is cropped from the output.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def laid_out_length(length: int, side: int, stride: int) -> int:
    """An axis's length once its blocks lie side by side."""
    overlaps: Any = (torch.sym_max(length - side, 0) + stride - 1) // stride
    return length + overlaps * (side - stride)


def original_length(length: int, side: int, stride: int) -> int:
    """The inverse of `laid_out_length`."""
    return length - (length - 1) // side * (side - stride)


def index_tables(image_shape: Sequence[int], side: int, stride: int) -> tuple[NDArray[np.int64], ...]:
    """`Blocks.source`, `block_of` and `place_of`, built one axis at a time."""
    source = np.zeros((1, 1), np.int64)
    block_of = place_of = source[0]
    for length in map(int, image_shape):
        position = np.arange(laid_out_length(length, side, stride))
        count = math.ceil(len(position) / side)
        along = np.minimum(np.arange(side)[:, None] + stride * np.arange(count), length - 1)
        source = (source[:, None, :, None] * length + along[:, None, :]).reshape(len(source) * side, -1)
        block_of = (block_of[:, None] * count + position // side).flatten()
        place_of = (place_of[:, None] * side + position % side).flatten()
    return source, block_of, place_of


@dataclass(frozen=True)
class Blocks:
    """Index tables for one image size, all on flattened images."""

    image_shape: tuple[int, ...]
    shape: tuple[int, ...]
    source: Tensor  # [place, block]: the image pixel at each place of each block
    block_of: Tensor  # [output pixel]
    origin: Tensor  # [output pixel]: the image pixel that it shows
    place_of: NDArray[np.int64]  # [output pixel]

    @classmethod
    def over(cls, image_shape: Sequence[int], side: int, stride: int, device: torch.device) -> Blocks:
        """The tables on a device."""
        shape = tuple(laid_out_length(length, side, stride) for length in image_shape)
        source, block_of, place_of = index_tables(image_shape, side, stride)
        tensor = partial(torch.tensor, device=device)
        return cls(
            tuple(image_shape), shape, tensor(source), tensor(block_of), tensor(source[place_of, block_of]), place_of
        )

    def lay_out(self, image: Tensor) -> Tensor:
        """[..., *image_shape] -> [..., *shape]."""
        return image.flatten(-len(self.shape))[..., self.origin].unflatten(-1, self.shape)

    def merge(self, laid_out: Tensor) -> Tensor:
        """[..., *shape] -> [..., *image_shape], averaging where blocks overlap."""
        flat = laid_out.flatten(-len(self.shape))
        origin = self.origin
        total = flat.new_zeros(*flat.shape[:-1], math.prod(self.image_shape)).index_add(-1, origin, flat)
        copies = flat.new_zeros(total.shape[-1]).index_add(0, origin, flat.new_ones(len(origin)))
        return (total / copies).unflatten(-1, self.image_shape)
