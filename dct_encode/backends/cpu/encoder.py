"""The encoder's transform and generator, by kernels/encoder.c."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...encoding.generator import thresholds_for, to_output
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
        row_of=_rows_of_steps(transform),
        negative=negative,
        positive=positive,
        fire_below=trigger * negative,
        fire_above=trigger * positive,
        halving=halving,
    )
    return to_output(spikes, image.ndim, settings).to(dtype)


def _encode(image: Tensor, transform: Transform, name: str, length: int, dtype: torch.dtype, **options: Any) -> Tensor:
    """The kernel's output of that name, [length, ...]."""
    shape = transform.blocks.shape
    planes = image.shape[: -len(shape)]
    output = options[name] = empty(length, *planes, *shape, dtype=dtype)
    work = output.numel() / 4 + image.numel() * len(transform.synthesis)
    call("encode", threads_for(work), planes=math.prod(planes), image=readable(image), **_tables(transform), **options)
    return output


@cached_tables
def _tables(transform: Transform) -> dict[str, Any]:
    blocks = transform.blocks
    matrices = {"analysis": transform.analysis, "synthesis": transform.synthesis, "mixes": transform.schedule.weights}
    return {name: torch.from_numpy(np.array(matrix, np.float32, order="C")) for name, matrix in matrices.items()} | {
        "image_pixels": math.prod(blocks.image_shape),
        "pixels": math.prod(blocks.shape),
        "blocks": blocks.source.shape[1],
        "places": len(transform.analysis),
        "frequencies": len(transform.synthesis),
        "rows": len(transform.schedule.weights),
        "source": blocks.source,
        "block_of": blocks.block_of,
        "place_of": torch.from_numpy(blocks.place_of),
    }


@cached_tables
def _rows_of_steps(transform: Transform) -> Tensor:
    schedule = transform.schedule
    return torch.from_numpy(np.fromiter(map(schedule.row, range(schedule.steps)), np.int64, schedule.steps))
