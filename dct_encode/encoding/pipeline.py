"""The image's way through the encoder, as pure functions of a float tensor and the settings.

    colour -> range -> whitening -> blocks -> basis -> schedule -> generator

Each of those has a file. `currents.py` joins the linear ones, and `decode` here goes the whole way back.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor

from ..support.backend import fastest
from ..support.checks import advise, fits_in_memory
from ..support.modes import is_transformed
from ..support.precision import widen
from . import colour, ranges, schedule, whitening
from .blocks import original_length
from .currents import Transform, blocks_over, condition, distinct_currents, in_range, transform_for, without_idle_blocks
from .generator import (
    Thresholds,
    fixed_thresholds,
    generate,
    percentile_thresholds,
    spike_shape,
    spike_trains,
    threshold_tables,
    thresholds_for,
    to_output,
)
from .layout import is_colour, on_off_axis
from .settings import Settings

ENCODED: ContextVar[list[tuple[torch.Size, Settings]] | None] = ContextVar("encoded", default=None)
"""While `analysis.energy` runs a network: the shape of each input that any encoder got, and its settings."""

IDLE_BLOCKS = (
    "Whitening takes the DCT of the whole image and sends all frequencies at once, so basis and block_size do not "
    "change its spikes. Leave them out, or leave out whiten."
)
ONE_IMAGE = 'schedule="phase" sends one image, and takes no frame for each step. Use another schedule.'


def check_size(shape: list[int], dtype: torch.dtype, device: torch.device) -> None:
    """Refuse an output that cannot fit in memory."""
    if device.type == "cpu":
        advice = "Use fewer steps or a smaller batch, or stream one step at a time with DCTEncoder.stream(images)."
        fits_in_memory(shape, dtype.itemsize, advice)


def note_encoding(image: Tensor, settings: Settings) -> None:
    """Let `analysis.energy` know of this work."""
    if (noted := ENCODED.get()) is not None:
        noted.append((image.shape, settings))


def encode(image: Tensor, settings: Settings) -> Tensor:
    """All steps at once."""
    dtype = settings.spike_dtype(image.dtype)
    image, transform = _prepare(image, settings)
    check_size(spike_shape(image, settings), dtype, image.device)
    return fastest(spike_trains, image, settings.fused)(image, transform, settings, dtype)


def encode_plainly(image: Tensor, settings: Settings) -> Tensor:
    """`encode` with fixed thresholds, in operations that ONNX has. It does not check the values."""
    dtype = settings.spike_dtype(image.dtype)
    image = condition(image.detach(), settings)
    transform = transform_for(image, without_idle_blocks(settings, settings.dims_for(image.ndim)))
    thresholds = fixed_thresholds(settings, transform.schedule.period)
    assert thresholds
    levels = generate(transform.schedule.each_step(transform.distinct_currents(image)), thresholds)
    return to_output(torch.stack(list(levels)) - 1, image.ndim, settings).to(dtype)


def stream(image: Tensor, settings: Settings) -> Iterator[Tensor]:
    """The same spikes, one step at a time. The input is read and checked at once."""
    dtype = settings.spike_dtype(image.dtype)
    image, transform = _prepare(image, settings)
    currents = _distinct_currents(image, settings, transform)
    thresholds = thresholds_for(settings, transform.schedule, lambda: currents)
    levels = generate(transform.schedule.each_step(currents), thresholds)
    return (to_output(level - 1, image.ndim, settings).to(dtype) for level in levels)


def encode_frames(frames: Tensor, settings: Settings) -> Tensor:
    """[T, ...] -> [T, ...], with step t's current taken from frame t."""
    if settings.schedule == "phase":
        raise ValueError(ONE_IMAGE)
    period = schedule.choose(settings, settings.dims_for(frames.ndim - 1)).period
    ranges.check_values(torch.stack([in_range(frame, settings) for frame in frames.detach()]), settings, period)
    currents = []
    for step, frame in enumerate(frames):
        note_encoding(frame, settings)
        image, transform = _prepare(frame, settings, is_new=False)
        currents.append(_distinct_currents(image, settings, transform)[transform.schedule.row(step)].clone())
    thresholds = fixed_thresholds(settings, period) or percentile_thresholds(
        torch.stack(currents), settings.percentiles or (), period
    )
    spikes = torch.stack(list(generate(currents, thresholds))) - 1
    spikes = to_output(spikes, frames.ndim - 1, settings).to(settings.spike_dtype(frames.dtype))
    return straight_through(spikes, frames, settings, first_step=0)


def encode_steps(frame: Tensor, settings: Settings, steps: range, charge: Tensor | None) -> tuple[Tensor, Tensor]:
    """`encode_frames` as the frames arrive: show one for these steps.

    Returns the last step's spikes, and the charge left. Without a `charge`, it catches up with what `encode` sent.
    """
    if settings.schedule == "phase":
        raise ValueError(ONE_IMAGE)
    image, transform = _prepare(frame, settings, is_new=charge is not None)
    thresholds = required_thresholds(settings, transform.schedule.period, "A frame for each call")
    currents = _distinct_currents(image, settings, transform)
    _, spent = threshold_tables(thresholds, currents)
    left = torch.zeros_like(currents[0]) if charge is None else charge
    for step in steps:
        left = left + currents[transform.schedule.row(step)]
        level = next(generate([left], thresholds))
        left = left - spent[level]
    spikes = to_output(level - 1, image.ndim, settings).to(settings.spike_dtype(frame.dtype))
    return straight_through(spikes[None], frame[None], settings, first_step=steps[-1])[0], left


def required_thresholds(settings: Settings, period: int, purpose: str) -> Thresholds:
    """The thresholds, which must not be each batch's own."""
    if thresholds := fixed_thresholds(settings, period):
        return thresholds
    raise ValueError(
        f"{purpose} needs fixed thresholds, but this encoder takes them from each batch. Call "
        "encoder.calibrate(batches) before encoding."
    )


def decode(spikes: Tensor, settings: Settings) -> Tensor:
    """[steps, ...] -> the image whose charge these spikes carry."""
    dims = settings.dims_for(spikes.ndim - 1)
    order = schedule.choose(settings, dims)
    negative, positive, *_ = required_thresholds(settings, order.period, "Decoding")
    steps, images = order.readable(len(spikes))
    if settings.on_off:
        up, down = widen(spikes[:steps]).chunk(2, on_off_axis(spikes.ndim - 1, settings))
    else:
        up = widen(spikes[:steps]).clamp(min=0)
        down = -widen(spikes[:steps]).clamp(max=0)
    if settings.schedule == "phase":
        worth = (0.5 ** torch.arange(steps, dtype=up.dtype, device=up.device)).view(-1, *[1] * (up.ndim - 1))
        up = up * worth
        down = down * worth
    charge = (up.sum(0) * positive + down.sum(0) * negative) / images
    side, stride, _ = settings.block(dims)
    shape = tuple(original_length(int(length), side, stride) for length in charge.shape[-dims:])
    image = blocks_over(shape, side, stride, charge.device).merge(charge) if stride < side else charge
    if settings.whiten:
        image = whitening.unwhiten(image, settings)
    image = ranges.from_common_range(image, settings)
    return colour.to_rgb(image) if settings.ycbcr and is_colour(image, settings) else image


def _prepare(image: Tensor, settings: Settings, is_new: bool = True) -> tuple[Tensor, Transform]:
    """The image as it is cut into blocks, and the tables for that. A new image is checked and noted."""
    image = in_range(image.detach(), settings)
    dims = settings.dims_for(image.ndim)
    without_blocks = without_idle_blocks(settings, dims)
    if settings.whiten and without_blocks != settings and (settings.basis != "dct" or (settings.block_size or 1) > 1):
        advise(IDLE_BLOCKS)
    if is_new:
        ranges.check_values(image, settings, schedule.choose(settings, dims).period)
        note_encoding(image, settings)
    image = whitening.whiten(image, settings) if settings.whiten else image
    return image, transform_for(image, without_blocks)


def _distinct_currents(image: Tensor, settings: Settings, transform: Transform) -> Tensor:
    return fastest(distinct_currents, image, settings.fused)(image, transform)


def straight_through(spikes: Tensor, image: Tensor, settings: Settings, first_step: int | None = None) -> Tensor:
    """The same spikes, with the gradient of the currents over the threshold if the encoder is differentiable.

    With a `first_step`, the image is a frame for each step from that one on.
    """
    if not (settings.differentiable and (is_transformed() or (torch.is_grad_enabled() and image.requires_grad))):
        return spikes
    images = [condition(each, settings) for each in ([image] if first_step is None else image)]
    ndim = images[0].ndim
    transform = transform_for(images[0], without_idle_blocks(settings, settings.dims_for(ndim)))
    order = transform.schedule
    if first_step is None:
        distinct = transform.distinct_currents(images[0])
        currents = torch.stack(list(order.each_step(distinct)))
    else:
        numbered = enumerate(images, first_step)
        currents = distinct = torch.stack([transform.distinct_currents(x)[order.row(step)] for step, x in numbered])
    negative, positive, *_ = thresholds_for(settings, order, distinct.detach)
    rising = currents.detach() >= 0
    rates = currents / torch.where(rising, positive, -negative)
    if settings.on_off:
        rates = torch.cat([rates * rising, -rates * ~rising], on_off_axis(ndim, settings))
    return spikes + (rates - rates.detach()).to(spikes.dtype)
