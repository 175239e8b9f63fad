"""The linear half of the encoder in plain torch: image, components, currents."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..support.precision import widen
from ..support.sums import sum_of_products
from ..support.tables import cached_tables
from . import bases, colour, ranges, schedule, whitening
from .blocks import Blocks
from .layout import is_colour
from .settings import Settings

LARGEST_TABLE = 2**18


@dataclass(frozen=True, eq=False)
class Transform:
    """The tables that serve one encoder on one image size, dtype and device."""

    blocks: Blocks
    schedule: schedule.Schedule
    analysis: bases.Matrix  # [place, frequency]
    synthesis: bases.Matrix  # [frequency, place]
    basis_images: Tensor  # [frequency, 1, output pixel]
    factors: Tensor  # `analysis` as [place, frequency, 1, 1]
    mixes: tuple[Tensor, ...]  # The schedule's rows as [frequency, 1, 1]; none for a cycle, which mixes nothing.

    def components(self, image: Tensor) -> Tensor:
        """[..., *image_shape] -> [frequency, ..., *shape]: each coefficient times its basis image."""
        return self._shaped(self._flat_components(image), image)

    def distinct_currents(self, image: Tensor) -> Tensor:
        """[..., *image_shape] -> [row, ..., *shape]; step t uses row `schedule.row(t)`."""
        rows = self._flat_components(image)
        if self.mixes:
            rows = torch.stack([sum_of_products(rows, mix) for mix in self.mixes])
        elif len(rows) < len(self.schedule.weights):
            rows = F.pad(rows, (0, 0, 0, 0, 0, 1))
        return self._shaped(rows, image)

    def currents(self, image: Tensor) -> Tensor:
        """[..., *image_shape] -> [step, ..., *shape]."""
        return torch.stack(list(self.schedule.each_step(self.distinct_currents(image))))

    def _flat_components(self, image: Tensor) -> Tensor:
        """[frequency, plane, output pixel]."""
        blocks = self.blocks
        pixels = image.reshape(-1, 1, math.prod(blocks.image_shape))[..., blocks.source]
        coefficients = sum_of_products(pixels.permute(2, 1, 0, 3), self.factors)
        return coefficients.index_select(2, blocks.block_of) * self.basis_images

    def _shaped(self, rows: Tensor, image: Tensor) -> Tensor:
        return rows.reshape(len(rows), *image.shape[: -len(self.blocks.shape)], *self.blocks.shape)


def distinct_currents(image: Tensor, transform: Transform) -> Tensor:
    """The reference for the currents that the generator gets: `Transform.distinct_currents`, but always finite."""
    # Within a CUDA graph no value can be checked. A NaN then silences its block.
    return transform.distinct_currents(image).nan_to_num(0, 0, 0)


def recolour(image: Tensor, settings: Settings) -> Tensor:
    """The image in the dtype and colour space that is encoded."""
    dims = settings.dims_for(image.ndim)
    if image.ndim < len(settings.layout or ""):
        raise ValueError(f"layout={settings.layout!r} names more axes than input of shape {list(image.shape)} has.")
    if image.ndim < dims or 0 in image.shape[-dims:]:
        expected = "[..., height, width]" if dims == 2 else "[..., length]"
        raise ValueError(f"Expected input of shape {expected} with at least one pixel, but got {list(image.shape)}.")
    image = widen(image)
    return colour.to_ycbcr(image) if settings.ycbcr and is_colour(image, settings) else image


def in_range(image: Tensor, settings: Settings) -> Tensor:
    """The image recoloured, and with its channels in one range."""
    return ranges.to_common_range(recolour(image, settings), settings)


def condition(image: Tensor, settings: Settings) -> Tensor:
    """The image as it is cut into blocks: `in_range`, and whitened if that is asked for."""
    image = in_range(image, settings)
    return whitening.whiten(image, settings) if settings.whiten else image


@lru_cache(maxsize=16)
def without_idle_blocks(settings: Settings, dims: int) -> Settings:
    """Whole blocks that do not overlap change nothing if all their frequencies enter at once: use single pixels."""
    side, stride, frequencies = settings.block(dims)
    if not (settings.whiten or settings.schedule == "phase") or stride < side or frequencies < side**dims:
        return settings
    return replace(settings, block_size=1, stride=None, frequencies=None, basis="dct", fitted_basis=None)


@cached_tables
def blocks_over(shape: tuple[int, ...], side: int, stride: int, device: torch.device) -> Blocks:
    """`Blocks.over`, uploaded once."""
    return Blocks.over(shape, side, stride, device)


def blocks_for(image: Tensor, settings: Settings) -> Blocks:
    """The blocks of a recoloured image. Unlike the whole transform, they need no calibration."""
    dims = settings.dims_for(image.ndim)
    side, stride, _ = settings.block(dims)
    return blocks_over(tuple(map(int, image.shape[-dims:])), side, stride, image.device)


def transform_for(image: Tensor, settings: Settings) -> Transform:
    """The cached tables for a recoloured image."""
    shape = tuple(map(int, image.shape[-settings.dims_for(image.ndim) :]))
    if math.prod(shape) > LARGEST_TABLE and len(shape) == 2 and settings.block(2)[0] == 1:
        shape = shape[1:]  # Blocks of one pixel need no table of the whole image.
    return _build(settings, shape, image.dtype, image.device)


@cached_tables
def _build(settings: Settings, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Transform:
    side, stride, frequencies = settings.block(len(shape))
    matrix = bases.transform_matrix(settings, side, len(shape))
    analysis = matrix[:, :frequencies]
    synthesis = np.linalg.inv(matrix)[:frequencies]
    blocks = Blocks.over(shape, side, stride, device)
    order = schedule.choose(settings, len(shape))
    basis_images = synthesis[:, None, blocks.place_of]
    factors = analysis[..., None, None]
    mixes = order.weights[..., None, None] if not isinstance(order, schedule.Cyclic) else ()

    def tensor(table: Any) -> Tensor:
        return torch.tensor(np.ascontiguousarray(table), dtype=dtype, device=device)

    return Transform(
        blocks, order, analysis, synthesis, tensor(basis_images), tensor(factors), tuple(map(tensor, mixes))
    )
