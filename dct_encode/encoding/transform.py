"""The linear half of the encoder in plain torch: image, components, currents.

Sums run in a fixed order rather than through matmul. The result is then the same in any batch, under
autocast and TF32, and in the fused kernel, to the last bit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..support.modes import cached_tables
from ..support.precision import widen
from . import bases, colour, ranges, schedule
from .blocks import Blocks
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Transform:
    """The tables that serve one encoder on one image size, dtype and device."""

    blocks: Blocks
    schedule: schedule.Schedule
    analysis: Tensor  # [place, frequency]
    synthesis: Tensor  # [frequency, place]

    def components(self, image: Tensor) -> Tensor:
        """[..., *image_shape] -> [frequency, ..., *shape]: each coefficient times its basis image."""
        blocks = self.blocks
        flat = image.flatten(-len(blocks.shape))
        batch_axes = [1] * (flat.ndim - 1)
        coefficients = flat.new_zeros(())
        for pixels, factors in zip(blocks.source, self.analysis, strict=True):
            coefficients = coefficients + flat[..., pixels] * factors.view(-1, *batch_axes, 1)
        basis_images = self.synthesis[:, blocks.place_of].view(len(self.synthesis), *batch_axes, -1)
        return (coefficients[..., blocks.block_of] * basis_images).unflatten(-1, blocks.shape)

    def current(self, components: Tensor, row: int) -> Tensor:
        """The components mixed by one row of the schedule."""
        current = torch.zeros_like(components[0])
        for frequency in np.flatnonzero(self.schedule.weights[row]):
            current = current + components[frequency] * float(self.schedule.weights[row, frequency])
        return current

    def distinct_currents(self, image: Tensor) -> Tensor:
        """[..., *image_shape] -> [row, ..., *shape]; step t uses row `schedule.row(t)`."""
        components = self.components(image)
        return torch.stack([self.current(components, row) for row in range(len(self.schedule.weights))])


def recolour(image: Tensor, settings: Settings) -> Tensor:
    """The image in the dtype and colour space that is encoded."""
    dims = settings.dims_for(image.ndim)
    if image.ndim < dims or 0 in image.shape[-dims:]:
        expected = "[..., height, width]" if dims == 2 else "[..., length]"
        raise ValueError(f"Expected input of shape {expected} with at least one pixel, but got {list(image.shape)}.")
    image = widen(image)
    return colour.to_ycbcr(image) if settings.ycbcr and colour.is_colour(image, dims) else image


def condition(image: Tensor, settings: Settings) -> Tensor:
    """The image as it is cut into blocks: recoloured, and with its channels in one range."""
    return ranges.to_common_range(recolour(image, settings), settings)


def blocks_for(image: Tensor, settings: Settings) -> Blocks:
    """The blocks of a recoloured image. Unlike the whole transform, they need no calibration."""
    dims = settings.dims_for(image.ndim)
    side, stride, _ = settings.block(dims)
    return Blocks.over(image.shape[-dims:], side, stride, image.device)


def transform_for(image: Tensor, settings: Settings) -> Transform:
    """The cached tables for a recoloured image."""
    shape = tuple(map(int, image.shape[-settings.dims_for(image.ndim) :]))
    return _build(settings, shape, image.dtype, image.device)


@cached_tables
def _build(settings: Settings, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Transform:
    side, stride, frequencies = settings.block(len(shape))
    matrix = bases.transform_matrix(settings, side, len(shape))
    analysis, synthesis = (
        torch.tensor(np.ascontiguousarray(table), dtype=dtype, device=device)
        for table in (matrix[:, :frequencies], np.linalg.inv(matrix)[:frequencies])
    )
    return Transform(
        Blocks.over(shape, side, stride, device), schedule.choose(settings, len(shape)), analysis, synthesis
    )
