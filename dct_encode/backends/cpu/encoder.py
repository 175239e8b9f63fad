"""The transform and the generator through their CPU kernels."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...encoding.generator import Thresholds, thresholds_for, to_output
from ...encoding.settings import Settings
from ...encoding.transform import Transform
from ...torch_utils.tensors import cached_tables
from . import runtime


def distinct_currents(image: Tensor, transform: Transform) -> Tensor:
    """Replaces `encoding.currents.distinct_currents`."""
    from .loops import encoder_loops

    out = runtime.empty(len(transform.schedule.weights), *_laid_out(image, transform))
    return _run(encoder_loops.distinct_currents, image, transform, out)


def spike_trains(image: Tensor, transform: Transform, settings: Settings, dtype: torch.dtype) -> Tensor:
    """Replaces `encoding.generator.spike_trains`."""
    thresholds = thresholds_for(settings, transform.schedule, lambda: distinct_currents(image, transform))
    as_floats = dtype == torch.float32 and not settings.on_off
    spikes = _signed_spikes(image, transform, thresholds, torch.float32 if as_floats else torch.int8)
    return to_output(spikes, image.ndim, settings).to(dtype)


def _signed_spikes(image: Tensor, transform: Transform, thresholds: Thresholds, dtype: torch.dtype) -> Tensor:
    """The transform and `generate` in one pass, as float32 or int8."""
    from .loops import encoder_loops

    negative, positive, trigger, halving = map(float, thresholds)
    levels = np.array([negative, positive, trigger * negative, trigger * positive, 1 + halving], np.float32)
    steps = transform.schedule.steps
    rows = np.fromiter(map(transform.schedule.row, range(steps)), np.uint32, steps)
    out = runtime.empty(steps, *_laid_out(image, transform), dtype=dtype)
    return _run(encoder_loops.spikes, image, transform, out, rows, levels)


def _laid_out(image: Tensor, transform: Transform) -> tuple[int, ...]:
    shape = transform.blocks.shape
    return *image.shape[: -len(shape)], *shape


def _run(loop: Callable[..., None], image: Tensor, transform: Transform, out: Tensor, *extra: Any) -> Tensor:
    flat = runtime.view(out).reshape(len(out), -1, math.prod(transform.blocks.shape))
    planes = runtime.view(image.contiguous()).reshape(flat.shape[1], -1)
    units = len(planes) * runtime.tiles(flat.shape[2])
    runtime.run(loop, units, flat.size, planes, _tables(transform), *extra, flat)
    return out


@cached_tables
def _tables(transform: Transform) -> tuple[Any, ...]:
    blocks = transform.blocks
    # Unsigned indices spare Numba its check for negative ones.
    indices = (
        table.view(np.uint64) for table in (*map(runtime.view, (blocks.source, blocks.block_of)), blocks.place_of)
    )
    matrices = transform.analysis, transform.synthesis, transform.schedule.weights
    return *indices, *(np.ascontiguousarray(matrix, np.float32) for matrix in matrices)
