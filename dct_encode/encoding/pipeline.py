"""The image's way through the encoder, as pure functions of a float tensor and the settings.

    colour and range -> whitening -> blocks and basis -> schedule -> generator

Each of those has a file. `decode` goes the whole way back.
"""

import inspect
import math
from collections.abc import Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..checks import fits_in_memory, warn
from ..dispatch import fastest
from ..torch_utils.internals import is_exported, is_traced, is_transformed
from ..torch_utils.tensors import widen
from . import adaptive, drawings, schedule, whitening
from .generator import (
    GeneratorState,
    Thresholds,
    fixed_thresholds,
    generate,
    percentile_thresholds,
    spike_shape,
    spike_trains,
    thresholds_for,
    to_output,
)
from .ranges import from_common_range, recolour, to_common_range, to_rgb
from .settings import Settings, is_colour, on_off_axis
from .transform import Transform, blocks_over, distinct_currents, original_length, transform_for, without_idle_blocks
from .units import check_values, saturated

ENCODED: ContextVar[list[tuple[torch.Size, Settings] | int] | None] = ContextVar("encoded", default=None)
"""While `analysis.energy` runs a network: each input's shape with its `DCTEncoder`'s settings, or a count of work."""

MIN_WHITENED = 8  # Without their mean and their range, little is left of fewer values.
IDLE_BLOCKS = (
    "Whitening takes the DCT of the whole image and sends all frequencies at once, so basis and block_size do not "
    "change its spikes. Leave them out, or leave out whiten."
)


def check_size(shape: list[int], dtype: torch.dtype, device: torch.device) -> None:
    """Refuse an output that cannot fit in memory."""
    if device.type == "cpu" and not is_traced():
        advice = "Use fewer steps or a smaller batch, or stream one step at a time with DCTEncoder.stream(images)."
        fits_in_memory(shape, dtype.itemsize, advice)


def note_encoding(image: Tensor, settings: Settings) -> None:
    """Let `analysis.energy` know of this work."""
    if (noted := ENCODED.get()) is not None:
        noted.append((image.shape, settings))


def note_operations(count: int) -> None:
    """The same for an encoder that knows its multiply-accumulates."""
    if not is_traced() and (noted := ENCODED.get()) is not None:
        noted.append(count)


def encode(image: Tensor, settings: Settings, settings_json: str) -> Tensor:
    """All steps at once. torch's compiler and `torch.func` get it as one opaque operation, and an exporter in full."""
    has_batch_thresholds = settings.percentiles and not settings.fitted_threshold
    if has_batch_thresholds and is_exported() and torch.onnx.is_in_onnx_export():
        raise ValueError("ONNX cannot take thresholds from each batch. Fix them with encoder.calibrate(batches).")
    if is_traced() and (has_batch_thresholds or not is_exported()):
        spikes = encode_operator(image.detach(), settings_json)
    elif is_transformed():
        spikes = _Unwrapped.apply(image.detach(), partial(_spikes, settings=settings))
    else:
        spikes = _spikes(image, settings)
    return _with_gradient(spikes, image, settings)


def _spikes(image: Tensor, settings: Settings) -> Tensor:
    dtype = settings.spike_dtype(image.dtype)
    image, transform = _prepare(image.detach(), settings, is_new=not is_exported())
    check_size(spike_shape(image, settings), dtype, image.device)
    if not is_traced() and not image.numel():
        return image.new_empty(spike_shape(image, settings), dtype=dtype)
    return fastest(spike_trains, image, settings.fused)(image, transform, settings, dtype)


def stream(image: Tensor, settings: Settings) -> Iterator[Tensor]:
    """The same spikes, one step at a time. The input is read and checked at once."""
    dtype = settings.spike_dtype(image.dtype)
    image, transform = _prepare(image.detach(), settings, is_new=True)
    currents = fastest(distinct_currents, image, settings.fused)(image, transform)
    thresholds = thresholds_for(settings, transform.schedule, lambda: currents)
    states = generate(transform.schedule.each_step(currents), thresholds)
    return (to_output(state.level - 1, image.ndim, settings).to(dtype) for state in states)


def encode_frames(
    frames: Tensor, settings: Settings, first_step: int = 0, state: GeneratorState | None = None, is_new: bool = True
) -> tuple[Tensor, GeneratorState]:
    """[T, ...] -> [T, ...], with each step's current from its own frame, and the state that later frames go on from."""
    if settings.schedule == "phase":
        raise ValueError('schedule="phase" sends one image, and takes no frame for each step. Use another schedule.')
    dims = settings.dims_for(frames.ndim - 1)
    period = schedule.choose(settings, dims).period
    if is_new:
        in_range = [to_common_range(recolour(frame, settings), settings) for frame in frames.detach()]
        check_values(torch.stack(in_range), settings, dims)
    currents = []
    for step, frame in enumerate(frames.detach(), first_step):
        if is_new:
            note_encoding(frame, settings)
        image, transform = _prepare(frame, settings, is_frame=True)
        distinct = fastest(distinct_currents, image, settings.fused)(image, transform)
        currents.append(distinct[transform.schedule.row(step)].clone())
    thresholds = fixed_thresholds(settings, period)
    thresholds = thresholds or percentile_thresholds(torch.stack(currents), settings.percentiles or (), period)
    levels = []
    for state in generate(currents, thresholds, state):  # noqa: B020
        levels.append(state.level)
    assert state
    spikes = to_output(torch.stack(levels) - 1, frames.ndim - 1, settings).to(settings.spike_dtype(frames.dtype))
    return _with_gradient(spikes, frames, settings, first_step), state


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
        weight = (0.5 ** torch.arange(steps, dtype=up.dtype, device=up.device)).view(-1, *[1] * (up.ndim - 1))
        up = up * weight
        down = down * weight
    charge = (up.sum(0) * positive + down.sum(0) * negative) / images
    side, stride, _ = settings.block(dims)
    shape = tuple(original_length(int(length), side, stride) for length in charge.shape[-dims:])
    image = blocks_over(shape, side, stride, charge.device).merge(charge) if stride < side else charge
    if drawings.applies_to(image, settings):
        image = drawings.with_plain_drawings(adaptive.unwhiten(image, settings), image, settings)
    elif settings.whiten:
        image = (adaptive.unwhiten if settings.adaptive else whitening.unwhiten)(image, settings)
    image = from_common_range(image, settings)
    return to_rgb(image) if settings.ycbcr and is_colour(image, settings) else image


def check_samples(image: Tensor, settings: Settings) -> None:
    """The checks of `encode` alone, for a caller that goes on to encode these samples a few at a time."""
    in_range = to_common_range(recolour(image, settings), settings)
    check_values(in_range, settings, settings.dims_for(image.ndim))


def condition(image: Tensor, settings: Settings, is_new: bool = False) -> Tensor:
    """The image as it is cut into blocks: recoloured, in the common range, and whitened. A new one is checked."""
    image = to_common_range(recolour(image, settings), settings)
    dims = settings.dims_for(image.ndim)
    if is_new:
        check_values(image, settings, dims)
        note_encoding(image, settings)
    if not settings.adaptive:
        return whitening.whiten(image, settings) if settings.whiten else image
    length = math.prod(map(int, image.shape[-dims:]))
    if length < MIN_WHITENED and settings.plain_drawings:  # A stored encoder without that step keeps its spikes.
        raise ValueError(
            f'whiten="auto" needs a spectrum, but each image or signal in input of shape {list(image.shape)} has only '
            f"{length} values, where {MIN_WHITENED} are needed. Leave out whiten, and divide the input by its largest "
            "magnitude or call DCTEncoder.calibrate(batches)."
        )
    whitened = fastest(adaptive.whiten, image, settings.fused)(image, settings)
    if not drawings.applies_to(image, settings):
        return whitened
    return fastest(drawings.with_plain_drawings, image, settings.fused)(whitened, image, settings)


def _prepare(
    image: Tensor, settings: Settings, is_new: bool = False, is_frame: bool = False
) -> tuple[Tensor, Transform]:
    without_blocks = without_idle_blocks(settings, settings.dims_for(image.ndim))
    has_own_blocks = settings.basis != "dct" or (settings.block_size or 1) > 1
    if is_new and settings.whiten and has_own_blocks and without_blocks != settings:
        warn(IDLE_BLOCKS)
    image = condition(image, settings, is_new)
    transform = transform_for(image, without_blocks)
    return saturated(image, settings, transform.schedule.period, is_frame), transform


def _with_gradient(spikes: Tensor, image: Tensor, settings: Settings, first_step: int | None = None) -> Tensor:
    """The same spikes, with the gradient of the currents over the threshold if the encoder is differentiable.

    With a `first_step`, the image is a frame for each step from that one on.
    """
    if not (settings.differentiable and (is_transformed() or (torch.is_grad_enabled() and image.requires_grad))):
        return spikes
    if first_step is None:
        image, transform = _prepare(image, settings)
        distinct = transform.distinct_currents(image)
        currents = torch.stack(list(transform.schedule.each_step(distinct)))
    else:
        rows = []
        for step, frame in enumerate(image, first_step):
            frame, transform = _prepare(frame, settings, is_frame=True)
            rows.append(transform.distinct_currents(frame)[transform.schedule.row(step)])
        currents = distinct = torch.stack(rows)
    negative, positive, *_ = thresholds_for(settings, transform.schedule, distinct.detach)
    rising = currents.detach() >= 0
    rates = currents / torch.where(rising, positive, -negative)
    if settings.on_off:
        rates = torch.cat([rates * rising, -rates * ~rising], on_off_axis(currents.ndim - 1, settings))
    return spikes + (rates - rates.detach()).to(spikes.dtype)


class _Unwrapped(torch.autograd.Function):
    """Hands the encoder plain tensors, whose values it can check."""

    @staticmethod
    def forward(image: Tensor, encode: Any) -> Tensor:
        return encode(image)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        return None

    @staticmethod
    def vmap(info: Any, axes: tuple[int, None], images: Tensor, encode: Any) -> tuple[Tensor, int]:
        # One by one, since an added axis would change how the others are read, and what a batch's percentiles are.
        return torch.stack([_Unwrapped.apply(image, encode) for image in images.unbind(axes[0])]), 0


# The encoder keeps its tables and reads values, so `mode="reduce-overhead"` must leave it out of a CUDA graph.
_OUTSIDE_GRAPHS: dict[str, Any] = {}
if hasattr(torch.Tag, "cudagraph_unsafe") and "tags" in inspect.signature(torch.library.custom_op).parameters:
    _OUTSIDE_GRAPHS["tags"] = [torch.Tag.cudagraph_unsafe]


@torch.library.custom_op("dct_encode::encode", mutates_args=(), **_OUTSIDE_GRAPHS)
def encode_operator(image: Tensor, settings_json: str) -> Tensor:
    """`encode` as one opaque node of a compiled graph."""
    return _spikes(image, Settings.from_json(settings_json)).contiguous()


@encode_operator.register_fake
def _(image: Tensor, settings_json: str) -> Tensor:
    settings = Settings.from_json(settings_json)
    return image.new_empty(spike_shape(image, settings), dtype=settings.spike_dtype(image.dtype))
