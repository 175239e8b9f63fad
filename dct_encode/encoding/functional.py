"""The encoder as pure functions of a float tensor and its settings."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from .. import kernels
from ..support.checks import fits_in_memory
from ..support.precision import widen
from . import colour, fused, ranges, schedule, whitening
from .blocks import Blocks, laid_out_length, original_length
from .generator import Thresholds, channel_axis, fixed_thresholds, generate, percentile_thresholds, to_on_off
from .guard import RangeGuard
from .settings import Settings
from .transform import Transform, condition, in_range, transform_for, without_idle_blocks

STEPS_AT_ONCE = 32
OWN_THRESHOLDS = "_dct_thresholds"  # The attribute of spikes that holds their batch's thresholds, for `decode`.


def spike_shape(image: Tensor, settings: Settings) -> list[int]:
    """The shape of the encoder's output."""
    dims = settings.dims_for(image.ndim)
    side, stride, _ = settings.block(dims)
    shape = [*image.shape[:-dims], *(laid_out_length(length, side, stride) for length in image.shape[-dims:])]
    if settings.on_off:
        shape[channel_axis(image.ndim, dims)] *= 2
    return [settings.num_steps, *shape]


def check_size(shape: list[int], dtype: torch.dtype, device: torch.device) -> None:
    """Refuse an output that cannot fit in memory."""
    if device.type == "cpu":
        advice = "Use fewer steps or a smaller batch, or stream one step at a time with DCTEncoder.stream(images)."
        fits_in_memory(shape, dtype.itemsize, advice)


def encode(image: Tensor, settings: Settings, guard: RangeGuard) -> Tensor:
    """All steps at once."""
    dtype = settings.spike_dtype(image.dtype)
    image, transform = _prepare(image, settings, guard)
    shape = spike_shape(image, settings)
    check_size(shape, dtype, image.device)
    by_kernel = settings.fused and kernels.accepts(image)
    order = transform.schedule
    thresholds = fixed_thresholds(settings, order.period)
    if not (by_kernel and thresholds):
        currents = _distinct_currents(image, settings, transform)
    thresholds = thresholds or _own_thresholds(currents, settings, order)
    if by_kernel:
        as_floats = dtype == torch.float32 and not settings.on_off
        spikes = fused.spikes(image, transform, thresholds, torch.float32 if as_floats else torch.int8)
        spikes = _signed_or_on_off(spikes, image.ndim, settings).to(dtype)
    else:
        spikes = image.new_empty(shape, dtype=dtype)
        levels = _levels(currents, order, thresholds)
        for steps in spikes.split(STEPS_AT_ONCE) if spikes.numel() else ():
            steps.copy_(_signed_or_on_off(torch.stack(list(islice(levels, len(steps)))) - 1, image.ndim, settings))
    if isinstance(thresholds.positive, Tensor):
        vars(spikes)[OWN_THRESHOLDS] = tuple(thresholds)
    return spikes


def encode_plainly(image: Tensor, settings: Settings) -> Tensor:
    """`encode` with fixed thresholds, in operations that ONNX has. It does not check the values."""
    dtype = settings.spike_dtype(image.dtype)
    image = condition(image.detach(), settings)
    transform = transform_for(image, without_idle_blocks(settings, settings.dims_for(image.ndim)))
    thresholds = fixed_thresholds(settings, transform.schedule.period)
    assert thresholds
    levels = _levels(transform.distinct_currents(image), transform.schedule, thresholds)
    return _signed_or_on_off(torch.stack(list(levels)) - 1, image.ndim, settings).to(dtype)


def stream(image: Tensor, settings: Settings, guard: RangeGuard) -> Iterator[Tensor]:
    """The same spikes, one step at a time. The input is read and checked at once."""
    dtype = settings.spike_dtype(image.dtype)
    image, transform = _prepare(image, settings, guard)
    currents = _distinct_currents(image, settings, transform)
    order = transform.schedule
    thresholds = fixed_thresholds(settings, order.period) or _own_thresholds(currents, settings, order)
    levels = _levels(currents, order, thresholds)
    return (_signed_or_on_off(level - 1, image.ndim, settings).to(dtype) for level in levels)


def encode_frames(frames: Tensor, settings: Settings, guard: RangeGuard) -> Tensor:
    """[T, ...] -> [T, ...], with step t's current taken from frame t."""
    currents = []
    for step, frame in enumerate(frames):
        image, transform = _prepare(frame, settings, guard)
        currents.append(_distinct_currents(image, settings, transform)[transform.schedule.row(step)].clone())
    period = transform.schedule.period
    thresholds = fixed_thresholds(settings, period) or percentile_thresholds(
        torch.stack(currents), settings.percentiles or (), period
    )
    spikes = torch.stack(list(generate(currents, thresholds))) - 1
    return _signed_or_on_off(spikes, frames.ndim - 1, settings).to(settings.spike_dtype(frames.dtype))


def decode(spikes: Tensor, settings: Settings, negative: float | Tensor, positive: float | Tensor) -> Tensor:
    """[steps, ...] -> the image whose charge these spikes carry."""
    dims = settings.dims_for(spikes.ndim - 1)
    steps, images = schedule.choose(settings, dims).readable(len(spikes))
    if settings.on_off:
        up, down = widen(spikes[:steps]).chunk(2, channel_axis(spikes.ndim - 1, dims))
    else:
        up = widen(spikes[:steps]).clamp(min=0)
        down = -widen(spikes[:steps]).clamp(max=0)
    charge = (up.sum(0) * positive + down.sum(0) * negative) / images
    side, stride, _ = settings.block(dims)
    shape = [original_length(length, side, stride) for length in charge.shape[-dims:]]
    image = Blocks.over(shape, side, stride, charge.device).merge(charge)
    image = ranges.from_common_range(whitening.unwhiten(image, settings) if settings.whiten else image, settings)
    return colour.to_rgb(image) if settings.ycbcr and colour.is_colour(image, dims) else image


def _prepare(image: Tensor, settings: Settings, guard: RangeGuard) -> tuple[Tensor, Transform]:
    image = in_range(image.detach(), settings)
    transform = transform_for(image, without_idle_blocks(settings, settings.dims_for(image.ndim)))
    guard.check(image, settings, transform.schedule)
    return whitening.whiten(image, settings) if settings.whiten else image, transform


def _distinct_currents(image: Tensor, settings: Settings, transform: Transform) -> Tensor:
    if settings.fused and kernels.accepts(image):
        return fused.distinct_currents(image, transform)
    # The guard does not look at later batches on an accelerator. There, a NaN silences its block.
    return transform.distinct_currents(image).nan_to_num(0, 0, 0)


def _own_thresholds(distinct: Tensor, settings: Settings, order: schedule.Schedule) -> Thresholds:
    return percentile_thresholds(distinct[: order.frequencies], settings.percentiles or (), order.period)


def _levels(distinct: Tensor, order: schedule.Schedule, thresholds: Thresholds) -> Iterator[Tensor]:
    rows = distinct.unbind()
    return generate((rows[order.row(step)] for step in range(order.steps)), thresholds)


def _signed_or_on_off(spikes: Tensor, image_ndim: int, settings: Settings) -> Tensor:
    return to_on_off(spikes, channel_axis(image_ndim, settings.dims_for(image_ndim))) if settings.on_off else spikes
