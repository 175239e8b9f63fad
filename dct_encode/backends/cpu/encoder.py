"""The encoder's transform and generator, by kernels/encoder.c."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...encoding.generator import thresholds_for, to_output
from ...encoding.schedule import Schedule
from ...encoding.settings import Settings
from ...encoding.transform import Transform
from ...torch_utils.tensors import cached_tables
from .library import call, empty, readable, threads_for


def distinct_currents(image: Tensor, transform: Transform) -> Tensor:
    """Replaces `encoding.transform.distinct_currents`."""
    return _encode(image, transform, "currents", len(transform.schedule.weights), torch.float32)


def spike_trains(image: Tensor, transform: Transform, settings: Settings, dtype: torch.dtype) -> Tensor:
    """Replaces `encoding.generator.spike_trains`."""
    schedule = transform.schedule
    thresholds = thresholds_for(settings, schedule, lambda: distinct_currents(image, transform))
    negative, positive, trigger, halving = map(float, thresholds)
    as_floats = dtype == torch.float32 and not settings.on_off
    spikes = _encode(
        image,
        transform,
        "spikes" if as_floats else "byte_spikes",
        schedule.steps,
        torch.float32 if as_floats else torch.int8,
        row_of=_rows_of_steps(schedule),
        negative=negative,
        positive=positive,
        fire_below=trigger * negative,
        fire_above=trigger * positive,
        halving=halving,
    )
    return to_output(spikes, image.ndim, settings).to(dtype)


def _encode(image: Tensor, transform: Transform, name: str, length: int, dtype: torch.dtype, **options: Any) -> Tensor:
    """The kernel's output of that name, [length, ...]."""
    blocks = transform.blocks
    planes = image.shape[: -len(blocks.shape)]
    output = options[name] = empty(length, *planes, *blocks.shape, dtype=dtype)
    places, frequencies = transform.analysis.shape
    mixes = _mixes(transform.schedule)
    sizes = math.prod(planes), math.prod(blocks.image_shape), math.prod(blocks.shape), blocks.source.shape[1]
    tables = blocks.source, blocks.block_of, transform.factors, transform.basis_images, mixes
    threads = threads_for(output.numel() / 4 + image.numel() * frequencies)
    call("encode", threads, *sizes, places, frequencies, mixes.shape[0], readable(image), *tables, **options)
    return output


@cached_tables
def _mixes(schedule: Schedule) -> Tensor:
    return torch.from_numpy(schedule.weights.astype(np.float32, order="C"))


@cached_tables
def _rows_of_steps(schedule: Schedule) -> Tensor:
    return torch.from_numpy(np.fromiter(map(schedule.row, range(schedule.steps)), np.int64, schedule.steps))
