"""The image's way through the encoder, as pure functions of a float tensor and the settings.

    colour -> range -> whitening -> blocks -> basis -> schedule -> generator

Each of those has a file. `currents.py` joins the linear ones, and `decode` here goes the whole way back.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.backend import fastest
from ..support.checks import fits_in_memory
from ..support.modes import is_traced, is_transformed
from ..support.precision import widen
from . import adaptive, colour, ranges, schedule, whitening
from .blocks import original_length
from .currents import Transform, blocks_over, condition, distinct_currents, in_range, transform_for, without_idle_blocks
from .generator import (
    fixed_thresholds,
    generate,
    percentile_thresholds,
    spike_shape,
    spike_trains,
    thresholds_for,
    to_output,
)
from .layout import doubt_about_axes, doubt_about_colour, is_colour, on_off_axis
from .ranges import RangeGuard
from .settings import Settings

# Attributes of the encoder's output, which hold what `decode` needs to know of the input.
OWN_THRESHOLDS = "_dct_thresholds"
OWN_GAINS = "_dct_inverse_gains"

IDLE_BLOCKS = (
    "Whitening takes the DCT of the whole image and sends all frequencies at once, so basis and block_size do not "
    "change its spikes. Leave them out, or leave out whiten."
)


class _Prepared(NamedTuple):
    """The image as it is cut into blocks, the tables for that, and any gains of its own."""

    image: Tensor
    transform: Transform
    unwhitened: Tensor
    inverse_gains: Tensor | None = None


def check_size(shape: list[int], dtype: torch.dtype, device: torch.device) -> None:
    """Refuse an output that cannot fit in memory."""
    if device.type == "cpu":
        advice = "Use fewer steps or a smaller batch, or stream one step at a time with DCTEncoder.stream(images)."
        fits_in_memory(shape, dtype.itemsize, advice)


def check_layout(
    image: Tensor, settings: Settings, guard: RangeGuard, frames: bool = False, is_batch: bool = False
) -> None:
    """Warn, once, if the axes were guessed, the guess looks wrong, and it changes the spikes."""
    if is_traced() or is_transformed() or not image.numel():
        return
    doubt = doubt_about_axes(image.shape, settings, frames)
    if doubt and not _mixes_neighbours(settings, settings.dims_for(image.ndim)):
        return
    # Reading values would stall an accelerator.
    if not (doubt or is_batch) and image.is_cpu and not guard.has_advised("layout"):
        doubt = doubt_about_colour(image, settings)
    if doubt:
        guard.advise_once("layout", doubt)


def _mixes_neighbours(settings: Settings, dims: int) -> bool:
    """Whole blocks whose frequencies all enter at once give each pixel its own value back."""
    side, stride, frequencies = settings.block(dims)
    weights = schedule.choose(settings, dims).weights
    return bool(settings.whiten) or stride < side or frequencies < side**dims or bool((weights != weights[:, :1]).any())


def encode(image: Tensor, settings: Settings, guard: RangeGuard) -> Tensor:
    """All steps at once."""
    dtype = settings.spike_dtype(image.dtype)
    image, transform, unwhitened, inverse_gains = _prepare(image, settings, guard)
    check_size(spike_shape(image, settings), dtype, image.device)
    spikes, thresholds = fastest(spike_trains, image, settings.fused)(image, transform, settings, dtype)
    guard.check_spikes(unwhitened, spikes, settings, transform.schedule.period)
    if isinstance(thresholds.positive, Tensor):
        vars(spikes)[OWN_THRESHOLDS] = tuple(thresholds)
    if inverse_gains is not None:
        vars(spikes)[OWN_GAINS] = inverse_gains
    return spikes


def encode_plainly(image: Tensor, settings: Settings) -> Tensor:
    """`encode` with fixed thresholds, in operations that ONNX has. It does not check the values."""
    dtype = settings.spike_dtype(image.dtype)
    image = condition(image.detach(), settings)
    transform = transform_for(image, without_idle_blocks(settings, settings.dims_for(image.ndim)))
    thresholds = fixed_thresholds(settings, transform.schedule.period)
    assert thresholds
    levels = generate(transform.schedule.each_step(transform.distinct_currents(image)), thresholds)
    return to_output(torch.stack(list(levels)) - 1, image.ndim, settings).to(dtype)


def stream(image: Tensor, settings: Settings, guard: RangeGuard) -> Iterator[Tensor]:
    """The same spikes, one step at a time. The input is read and checked at once."""
    dtype = settings.spike_dtype(image.dtype)
    image, transform, unwhitened, _ = _prepare(image, settings, guard)
    guard.check_spikes(unwhitened, unwhitened, settings, transform.schedule.period)  # There are no spikes to count yet.
    currents = _distinct_currents(image, settings, transform)
    thresholds = thresholds_for(settings, transform.schedule, lambda: currents)
    levels = generate(transform.schedule.each_step(currents), thresholds)
    return (to_output(level - 1, image.ndim, settings).to(dtype) for level in levels)


def encode_frames(frames: Tensor, settings: Settings, guard: RangeGuard) -> Tensor:
    """[T, ...] -> [T, ...], with step t's current taken from frame t."""
    if settings.schedule == "phase":
        raise ValueError('schedule="phase" sends one image, and takes no frame for each step. Use another schedule.')
    currents = []
    for step, frame in enumerate(frames):
        image, transform, *_ = _prepare(frame, settings, guard)
        currents.append(_distinct_currents(image, settings, transform)[transform.schedule.row(step)].clone())
    period = transform.schedule.period
    thresholds = fixed_thresholds(settings, period) or percentile_thresholds(
        torch.stack(currents), settings.percentiles or (), period
    )
    spikes = torch.stack(list(generate(currents, thresholds))) - 1
    guard.check_spikes(in_range(frames.detach(), settings), spikes, settings, period)
    return to_output(spikes, frames.ndim - 1, settings).to(settings.spike_dtype(frames.dtype))


def decode(spikes: Tensor, settings: Settings, negative: float | Tensor, positive: float | Tensor) -> Tensor:
    """[steps, ...] -> the image whose charge these spikes carry."""
    dims = settings.dims_for(spikes.ndim - 1)
    steps, images = schedule.choose(settings, dims).readable(len(spikes))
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
        image = whitening.unwhiten(image, settings, _own_gains(spikes))
    image = ranges.from_common_range(image, settings)
    return colour.to_rgb(image) if settings.ycbcr and is_colour(image, settings) else image


def _prepare(image: Tensor, settings: Settings, guard: RangeGuard) -> _Prepared:
    image = in_range(image.detach(), settings)
    without_blocks = without_idle_blocks(settings, settings.dims_for(image.ndim))
    if settings.whiten and without_blocks != settings and (settings.basis != "dct" or (settings.block_size or 1) > 1):
        guard.advise_once("blocks", IDLE_BLOCKS)
    transform = transform_for(image, without_blocks)
    guard.check(image, settings, transform.schedule)
    if settings.adaptive:
        whitened = adaptive.whiten(image, settings)
        return _Prepared(whitened.image, transform, image, whitened.inverse_gains)
    return _Prepared(whitening.whiten(image, settings) if settings.whiten else image, transform, image)


def _own_gains(spikes: Tensor) -> Tensor | None:
    """Those that the encoder noted on these spikes, or on the spikes whose first steps these are."""
    whole = spikes._base
    if whole is not None and (whole.shape[1:], whole.stride()) == (spikes.shape[1:], spikes.stride()):
        return vars(spikes).get(OWN_GAINS, vars(whole).get(OWN_GAINS))
    return vars(spikes).get(OWN_GAINS)


def _distinct_currents(image: Tensor, settings: Settings, transform: Transform) -> Tensor:
    return fastest(distinct_currents, image, settings.fused)(image, transform)


def straight_through(spikes: Tensor, image: Tensor, settings: Settings, frames: bool = False) -> Tensor:
    """The same spikes, with the gradient of the currents over the threshold. `frames` is an image for each step."""
    if not (is_transformed() or (torch.is_grad_enabled() and image.requires_grad)):
        return spikes
    ndim = image.ndim - frames
    dims = settings.dims_for(ndim)
    images = [condition(each, settings) for each in (image if frames else [image])]
    transform = transform_for(images[0], without_idle_blocks(settings, dims))
    order = transform.schedule
    if frames:
        currents = torch.stack([transform.distinct_currents(each)[order.row(step)] for step, each in enumerate(images)])
    else:
        currents = transform.currents(images[0])
    own = vars(spikes).get(OWN_THRESHOLDS)
    negative, positive, *_ = (
        own
        or fixed_thresholds(settings, order.period)
        or percentile_thresholds(currents.detach(), settings.percentiles or (), order.period)
    )
    rising = currents.detach() >= 0
    rates = currents / torch.where(rising, positive, -negative)
    if settings.on_off:
        rates = torch.cat([rates * rising, -rates * ~rising], on_off_axis(ndim, settings))
    result = spikes + (rates - rates.detach()).to(spikes.dtype)
    if not is_traced():
        vars(result).update(vars(spikes))
    return result
