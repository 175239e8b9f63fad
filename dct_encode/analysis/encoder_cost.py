"""What encoding costs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from ..encoding import whitening
from ..encoding.currents import recolour, transform_for, without_idle_blocks
from ..encoding.layout import is_colour
from ..encoding.pipeline import ENCODED
from ..encoding.settings import Settings


@contextmanager
def counting_encoders() -> Iterator[Callable[[], int]]:
    """Gives a function for the multiply-accumulates of all encoders that ran in the block, wherever they are."""
    encoded: list[tuple[torch.Size, Settings]] = []

    def total() -> int:
        calls = Counter(encoded).items()
        return sum(count * _operations(torch.empty(shape, device="meta"), own) for (shape, own), count in calls)

    token = ENCODED.set(encoded)
    try:
        yield total
    finally:
        ENCODED.reset(token)


def _operations(image: Tensor, settings: Settings) -> int:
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
