"""What encoding costs."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..encoding import whitening
from ..encoding.currents import recolour, transform_for, without_idle_blocks
from ..encoding.layout import is_colour
from ..encoding.settings import Settings


def operations(image: Tensor, settings: Settings) -> int:
    """The multiply-accumulates of any whitening and colour change, and of the block transform there and back once."""
    dims = settings.dims_for(image.ndim)
    whitened = whitening.operations(image, settings) if settings.whiten else 0
    if without_idle_blocks(settings, dims).block_size == 1 and whitened:
        return whitened
    transform = transform_for(recolour(image, settings), settings)
    places, blocks = transform.blocks.source.shape
    planes = image.numel() // int(np.prod(transform.blocks.image_shape))
    terms = transform.schedule.frequencies + np.count_nonzero(transform.schedule.weights)
    converted = settings.ycbcr and is_colour(image, settings)
    return whitened + int(planes * blocks * places * terms + (3 * image.numel() if converted else 0))
