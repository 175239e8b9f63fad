"""A convolution or linear layer on [T, N, C, ...], by events where few inputs spike, and otherwise by torch."""

import copy
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from ...layers.integer import IntegerConv1d, IntegerConv2d, IntegerLinear, IntegerWeights
from ...layers.weighted import padding_of
from ...network.graph import Node, States
from ...neuron.base import State, each_step
from ...torch_utils.internals import has_hooks
from . import runtime
from .runtime import INTEGER_LANES, LANES, Geometry, empty, view

TABLE_BYTES = 5 * 2**17  # A tile of weights should stay in a core's own cache.
EVENTS_PER_ROW = 16  # A task should use each row of weights this often, to be worth fetching them.
LARGE_WEIGHTS = 2**22  # More than these come from memory, which costs four times as much.
MIN_INPUTS = 64  # The loops read this many at once.

NO_ROWS = np.empty((0, LANES), np.float32)
_NO_BYTE_ROWS = np.empty((0, LANES), np.int8)
_NO_FLOATS, _NO_SHORTS, _NO_BYTES = (np.empty(0, dtype) for dtype in (np.float32, np.int16, np.int8))
_NO_NEURONS = (*[NO_ROWS] * 5, (False, False, False))
# The density at which events cost as much as torch's float32, by the floats in one of the kernel's instructions.
BREAK_EVEN = {16: 0.42, 8: 0.38, 4: 0.18}
BFLOAT16_SPEED = 2
INT8_SPEED = 2.5  # Of events with int8 weights, beside those with floats.
SCATTER_COST = 1.5  # Of the weight gradient, beside the forward pass.
NARROW_COST = 2  # Of a layer with one group of lanes, in which each event waits for the one before.
GREY_COST = 3  # Of torch's convolution of one channel, which is slow, and whose output has its channels first.
WRITING_COST = 8  # Of each current that torch writes and the neurons read, in multiply-accumulates.
LISTING_COST = 48  # Of each event, in its own multiply-accumulates.
TRANSPOSING_COST = 2  # Of float weights, in dense passes over one output pixel.
MIN_WORK = 2**21  # Multiply-accumulates below which the calls cost more than events save.
SAMPLE = np.sort(np.arange(1024) * 0.6180339887 % 1)  # The golden ratio spreads them evenly, in step with no size.
MAX_EVENTS = 2**32 - 1  # They are numbered in 32 bits.


Pair = tuple[int, int]


class UnsuitableError(Exception):
    """Torch must compute the layer: silent inputs would hide a NaN weight, or int8 weights got more than counts."""


class Window(NamedTuple):
    """How a convolution moves over its input."""

    kernel: Pair = (1, 1)
    stride: Pair = (1, 1)
    padding: Pair = (0, 0)

    def output_size(self, shape: Sequence[int]) -> Pair:
        """The output's height and width, for an input [T, N, C, ...]. An axis that it lacks is 1 long."""
        height, width = (1, 1, *shape[3:])[-2:]
        down = (height + 2 * self.padding[0] - self.kernel[0]) // self.stride[0] + 1
        across = (width + 2 * self.padding[1] - self.kernel[1]) // self.stride[1] + 1
        return down, across


class NeuronRows(NamedTuple):
    """A layer of neurons as `event_loops.convolve` reads it."""

    settings: Any
    without_bias: Any
    at_rest: list[Any]
    leak: Any
    rule: tuple[bool, bool, bool]


class EventConv:
    """A convolution or linear layer on input of one shape [T, N, C, ...]. `on` gives it the input."""

    def __init__(self, shape: torch.Size, weight: Tensor, window: Window) -> None:
        from .loops.compiler import MAX_GROUPS

        weights = view(weight.detach())  # A kept view of the parameter itself would stop torch from swapping it.
        self._is_integer = weight.dtype == torch.int8
        lanes = INTEGER_LANES if self._is_integer else LANES
        self._channels, inputs, *kernel = self._weight_shape = weights.shape
        self._padded = -(-self._channels // lanes) * lanes
        self.has_weights = inputs > 0
        taps = math.prod(kernel)
        channels_last = weights.transpose(0, *range(2, weights.ndim), 1)
        self._taps_first = self._is_integer or (not weights.flags.c_contiguous and channels_last.flags.c_contiguous)
        self._weights = channels_last if self._taps_first else weights
        self._matrix = self._packed()
        self._is_view = np.may_share_memory(self._matrix, weights)  # A copy could go stale, and is made for each input.

        self._size = window.output_size(shape)
        self.shape = (*shape[:2], self._channels, *self._size[5 - len(shape) :])  # Of the currents.
        sizes: Any = *shape[:3], *(1, 1, *shape[3:])[-2:], *self._size, *window.kernel, *window.stride, *window.padding
        self._geometry = Geometry(*sizes, *((inputs, 1) if self._taps_first else (1, taps)))

        # As many channels in a tile as the registers and the cache hold, spread evenly.
        groups = self._padded // lanes
        fewest = -(-groups // min(MAX_GROUPS, max(2, TABLE_BYTES // (lanes * weights[0].nbytes + 1))))
        self._tile = lanes * -(-groups // fewest)

    def on(self, flat: Any, scale: float, density: float) -> "EventConv":
        """A copy for the input `flat * scale`, of which the share `density` is not 0. It is float32 or int8."""
        conv = copy.copy(self)
        conv._take(flat, scale, density)  # noqa: SLF001
        return conv

    def _take(self, flat: Any, scale: float, density: float) -> None:
        self._matrix = self._matrix if self._is_view else self._packed()
        flat = np.pad(flat, (0, MIN_INPUTS)) if 0 < len(flat) < MIN_INPUTS else flat
        arrays = (flat, _NO_BYTES) if flat.dtype == np.float32 else (_NO_FLOATS, flat)
        self._source = *arrays, np.float32(scale), _NO_SHORTS if self._is_integer else _NO_FLOATS
        weights = self._weights.size
        pixels = math.prod(self.shape) // self._channels
        self._uses = pixels * density / (4 if weights > LARGE_WEIGHTS else 1)
        self._work = int(weights * (1 + pixels * density / 4)) + pixels * self._channels

    def _packed(self) -> Any:
        matrix = self._weights.reshape(self._channels, self._weights[0].size)
        return self._in_lanes(matrix.T) if self._is_integer else np.ascontiguousarray(matrix)

    def currents(self, bias: Tensor | None) -> Tensor:
        """The output, in float32."""
        from .loops import event_loops

        out = empty(*self.shape[:2], *self._size, self._padded)
        self._run(
            event_loops.convolve, 1, self.rows(bias), NO_ROWS, _matrix(out), (1, False), _NO_NEURONS, _NO_BYTE_ROWS
        )
        return self._channels_first(out)

    def spike_counts(
        self, rows: NeuronRows, added: Tensor | None, state: State, side: int, pools_currents: bool, keeps_state: bool
    ) -> tuple[Tensor, State]:
        """Neurons on the output: their int8 spike counts in squares of `side`, and their state if it is to be kept.

        `event_loops.convolve` has the meaning of the arguments. An empty `state` is that of rest.
        """
        from .loops import event_loops

        steps, images = self.shape[:2]
        pooled = self._size[0] // side, self._size[1] // side
        size = pooled if pools_currents else self._size
        out = empty(steps, images, *pooled, self._padded, dtype=torch.int8)
        shape = images, self._channels, *size[5 - len(self.shape) :]
        before = [self._by_pixel(part.float().expand(shape)[None]) for part in state] or rows.at_rest
        ends = [empty(images, *size, self._padded) for _ in before if keeps_state]
        neurons = *(*before, NO_ROWS)[:2], *(*map(_matrix, ends), NO_ROWS, NO_ROWS)[:2], rows.leak, rows.rule
        arguments = rows.settings, self._by_pixel(added), NO_ROWS, (side, pools_currents), neurons, _matrix(out)
        self._run(event_loops.convolve, side, *arguments)
        return self._channels_first(out), tuple(map(self._channels_first, ends))

    def phase_coded(
        self, settings: Sequence[Tensor | None], shortcut: Tensor | None, floor: float, timing: Any, kept_steps: int
    ) -> tuple[Tensor, Tensor]:
        """The float32 totals and the int8 spikes. `event_loops.convolve_and_send` has the meaning of the arguments."""
        from .loops import event_loops

        step = self.shape[1], *self._size, self._padded
        totals = empty(kept_steps, *step)
        spikes = empty(len(timing[2]), *step, dtype=torch.int8)
        arguments = self.rows(*settings), self._by_pixel(shortcut), np.float32(floor), timing
        self._run(event_loops.convolve_and_send, 1, *arguments, _matrix(totals), _matrix(spikes))
        return self._channels_first(totals), self._channels_first(spikes)

    def gradients(self, grad: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of the weight and the bias, from that of the currents."""
        from .loops import event_loops

        # Each share of the lines sums on its own, so that the result does not depend on which thread is first.
        tasks = self._tasks(1, per_thread=1)
        shares = len(set(tasks[:, 0]))
        out = empty(shares, *self._matrix.shape)
        bias = np.zeros((shares, self._padded), np.float32)
        self._run(event_loops.weight_gradient, 1, self._by_pixel(grad), view(out), bias, tasks=tasks)
        total = out[0] if shares == 1 else out.sum(0)
        outputs, inputs, *kernel = self._weight_shape
        total = total.view(outputs, *kernel, inputs).movedim(-1, 1) if self._taps_first else total
        return total.reshape(self._weight_shape), torch.from_numpy(bias[:, :outputs]).sum(0)

    def _run(self, loop: Any, side: int, *arguments: Any, tasks: Any = None) -> None:
        tasks = self._tasks(side, runtime.TASKS_PER_THREAD) if tasks is None else tasks
        usable = np.ones(1, bool)
        operands = tasks, self._tile, self._geometry, self._source, self._matrix, usable
        runtime.run(loop, len(tasks), self._work, operands, *arguments)
        if not usable[0]:
            raise UnsuitableError

    def _tasks(self, side: int, per_thread: int) -> Any:
        """Split by lines, which keeps an image with one core, unless the weights are used too little for that."""
        threads = runtime.threads_for(self._work)
        lines = self.shape[1] * -(-self._size[0] // side)
        tiles = -(-self._padded // self._tile)
        worthwhile = int(self._uses / EVENTS_PER_ROW) // threads
        if threads == 1 or (not worthwhile and tiles >= threads):
            return _split(lines, 1, tiles, threads)
        shares = min(lines, threads * max(1, min(per_thread, worthwhile // 4)))
        return _split(lines, shares, tiles, min(tiles, -(-threads // shares)))

    def rows(self, *settings: Tensor | None) -> Any:
        """A row for each setting, which has one value or one for each channel."""
        rows = np.zeros((len(settings), self._padded), np.float32)
        for index, values in enumerate(settings):
            if values is not None:
                rows[index, : self._channels] = view(values).reshape(-1)
        return rows

    def _by_pixel(self, x: Tensor | None) -> Any:
        return NO_ROWS if x is None else self._in_lanes(_pixels(x, view(x)).reshape(-1, self._channels))

    def _in_lanes(self, rows: Any) -> Any:
        if self._channels == self._padded:
            return np.ascontiguousarray(rows)
        padded = np.zeros((len(rows), self._padded), rows.dtype)
        padded[:, : self._channels] = rows
        return padded

    def _channels_first(self, x: Tensor) -> Tensor:
        """[..., H, W, padded] -> [..., outputs, ...], with the input's spatial axes."""
        axes = len(self.shape) - 3
        if self._channels < self._padded:
            x = x[..., : self._channels].contiguous()
        if axes < 2:
            x = x.squeeze((-3, -2)[: 2 - axes])
        return x.movedim(-1, -1 - axes)


@lru_cache(maxsize=64)
def without_weights(shape: torch.Size, is_integer: bool) -> EventConv:
    """For neurons whose currents, of this shape, are all given."""
    weight = empty(shape[2], 0, dtype=torch.int8 if is_integer else torch.float32)
    return EventConv(torch.Size((*shape[:2], 0, *shape[3:])), weight, Window()).on(_NO_FLOATS, 1, 0)


def _pixels(x: Tensor, values: Any) -> Any:
    """`values`, which is a view of x, with the channels last."""
    pixels = values.transpose(0, 1, *range(3, x.ndim), 2)
    return pixels if pixels.flags.c_contiguous else view(x.movedim(2, -1).contiguous())


def _matrix(x: Tensor) -> Any:
    return view(x).reshape(-1, x.shape[-1])


@lru_cache(maxsize=256)
def _split(lines: int, shares: int, tiles: int, parts: int) -> Any:
    """For each task, its first and last line and tile."""
    by_lines = [(lines * share // shares, lines * (share + 1) // shares) for share in range(shares)]
    by_tiles = [(tiles * part // parts, tiles * (part + 1) // parts) for part in range(parts)]
    return np.array([(*some_lines, *some_tiles) for some_lines in by_lines for some_tiles in by_tiles])


class _Known(NamedTuple):
    """What was worked out for the last input's shape."""

    key: tuple[Any, ...]
    conv: EventConv
    sample: Any  # The places at which the share of non-zero inputs is taken.
    break_even: float


@dataclass
class WeightStage:
    """Stands in for a weighted node. Its input may be int8 counts of spikes that each stand for `spike`."""

    name: str
    inputs: tuple[str, ...]
    layer: Any
    window: Window
    spike: float | None = None  # None where the input is not known to be made of spikes.
    is_repeated: bool = False  # For `runtime.repays`.
    _known: _Known | None = None

    def run(self, inputs: Sequence[Tensor], states: States) -> Tensor:
        (x,) = inputs
        weight = self.layer.weight
        is_integer = weight.dtype == torch.int8
        if torch.is_grad_enabled() and (x.requires_grad or any(each.requires_grad for each in self.layer.parameters())):
            if is_integer or not self.fits(x) or not (self.spike or self.events(x, weight)):
                return each_step(self.layer, self.as_floats(x))
            currents = _Weights.apply(x, weight, self.layer.bias, self)
        else:
            currents = self.currents(x, weight, self.layer.bias)
        return currents if is_integer else currents.to(_dense_dtype())

    def currents(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """Without a gradient."""
        if conv := self.events(x, weight):
            with suppress(UnsuitableError):
                return conv.currents(bias)
        return each_step(self.layer, self.as_floats(x))

    def as_floats(self, x: Tensor) -> Tensor:
        """The input as the layer itself takes it."""
        if x.dtype != torch.int8:
            return x
        return x.float() if self.spike in (None, 1) else x.float().mul_(cast(float, self.spike))

    def fits(self, x: Tensor) -> bool:
        """Whether the kernels can take the input. Torch has the right error, or the right answer, for any other."""
        shape = self.layer.weight.shape
        if x.ndim != len(shape) + 1 or x.shape[2] != shape[1] or x.dtype not in (torch.float32, torch.int8):
            return False
        return 0 < x.numel() <= MAX_EVENTS and min(self.window.output_size(x.shape)) > 0

    def events(self, x: Tensor, weight: Tensor, cost: float = 1) -> EventConv | None:
        """The event-driven layer, if at `cost` times its price in the forward pass it is faster than torch."""
        key = x.shape, x.dtype, weight.data_ptr(), cost, _dense_dtype()
        if not (known := self._known) or known.key != key:
            pixels = x.shape[:2].numel() * math.prod(self.window.output_size(x.shape))
            work = pixels * weight.numel()
            if not self.fits(x) or work < MIN_WORK:
                return None
            if not runtime.repays("network", work * runtime.PRODUCT_SECONDS, self.is_repeated):
                return None
            conv = EventConv(x.shape, weight, self.window)
            sample = (SAMPLE * x.numel()).astype(np.intp)
            known = self._known = _Known(key, conv, sample, _break_even(x, weight, pixels, cost))
        values = view(x)
        density = np.count_nonzero(values.ravel("K")[known.sample]) / len(SAMPLE)
        if density >= known.break_even:
            return None
        return known.conv.on(_pixels(x, values).reshape(-1), (self.spike or 1) if x.dtype == torch.int8 else 1, density)


def _break_even(x: Tensor, weight: Tensor, pixels: int, cost: float) -> float:
    """The share of inputs that are not 0 at which events cost as much as torch, for this many pixels of output."""
    from .loops import compiler

    is_integer = weight.dtype == torch.int8
    speed = 1 if is_integer or _dense_dtype() == torch.float32 else BFLOAT16_SPEED
    dense = 1 / speed + WRITING_COST * len(weight) / weight.numel() - TRANSPOSING_COST * (not is_integer) / pixels
    dense *= GREY_COST if weight.shape[1] == 1 else 1
    cost *= (NARROW_COST if len(weight) <= LANES else 1) / (INT8_SPEED if is_integer else 1)
    listing = LISTING_COST * x.numel() / (pixels * weight.numel())
    return BREAK_EVEN[compiler.REGISTER_LANES] * dense / (cost + listing)


def weight_stage(node: Node) -> WeightStage | None:
    """The stage for a weighted layer, if the kernels cover it. A subclass may differ, so they do not."""
    layer: Any = node.layer
    if type(layer) not in (nn.Linear, nn.Conv1d, nn.Conv2d, IntegerLinear, IntegerConv1d, IntegerConv2d):
        return None
    tensors = [tensor for tensor in (layer.weight, layer.bias) if tensor is not None]
    if has_hooks(layer) or not all(
        type(each) in (Tensor, nn.Parameter) and each.layout == torch.strided for each in tensors
    ):
        return None
    # While an integer layer trains, its weights are floats that it rounds itself.
    dtypes = (torch.int8, torch.int32) if isinstance(layer, IntegerWeights) else (torch.float32,)
    if not all(each.is_cpu and each.dtype in dtypes and each.numel() for each in tensors):
        return None
    if isinstance(layer, nn.Linear):
        return WeightStage(node.name, node.inputs, layer, Window())
    padding, after = zip(*padding_of(layer), strict=True)
    if layer.groups > 1 or layer.padding_mode != "zeros" or max(layer.dilation) > 1 or padding != after:
        return None
    pairs: Any = (1, *tensors[0].shape[2:])[-2:], (1, *layer.stride)[-2:], (0, *padding)[-2:]
    return WeightStage(node.name, node.inputs, layer, Window(*pairs))


def _dense_dtype() -> torch.dtype:
    return torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else torch.float32


class _Weights(torch.autograd.Function):
    """The weight's gradient is event-driven too, and spikes are saved for it as bytes."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, stage: WeightStage) -> Tensor:
        counts = x
        if stage.spike and x.dtype != torch.int8:
            counts = (x if stage.spike == 1 else (x / stage.spike).round_()).to(torch.int8)
        ctx.save_for_backward(counts, weight)
        ctx.stage = stage
        ctx.dtype = _dense_dtype()
        return stage.currents(counts, weight, bias).float().detach()  # Not a view, which could not be changed in place.

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "Event-driven layers have no second derivative. Set fused = False on the network's neurons."
            )
        x, weight = ctx.saved_tensors
        stage = ctx.stage
        wanted = list(ctx.needs_input_grad[:3])
        grads: list[Any] = [None] * 3
        with torch.autocast("cpu", ctx.dtype, enabled=ctx.dtype != torch.float32):
            conv = stage.events(x, weight, SCATTER_COST) if any(wanted[1:]) else None
        if conv:
            with suppress(UnsuitableError):
                grads[1:] = conv.gradients(grad)
                wanted[1:] = False, False
        if any(wanted):
            # For the input's gradient alone, only its shape and layout matter.
            floats = stage.as_floats(x) if any(wanted[1:]) else torch.empty_like(x, dtype=ctx.dtype)
            operands = (each.to(ctx.dtype) for each in (grad.flatten(0, 1), floats.flatten(0, 1), weight))
            with torch.autocast("cpu", enabled=False):
                found = _torch_gradients(*operands, window=stage.window, wanted=wanted)
            grads = [
                theirs if is_wanted else ours for ours, theirs, is_wanted in zip(grads, found, wanted, strict=True)
            ]
        grads[0] = grads[0].unflatten(0, x.shape[:2]) if wanted[0] else None
        return *(each if needed else None for each, needed in zip(grads, ctx.needs_input_grad, strict=False)), None


def _torch_gradients(*operands: Tensor, window: Window, wanted: list[bool]) -> Any:
    grad, x, weight = operands
    if weight.ndim == 2:
        return grad @ weight if wanted[0] else None, grad.T @ x if wanted[1] else None, grad.sum(0)
    stride, padding, dilation, extra = (
        pair[4 - weight.ndim :] for pair in (window.stride, window.padding, (1, 1), (0, 0))
    )
    return torch.ops.aten.convolution_backward(
        grad, x, weight, [len(weight)], stride, padding, dilation, False, extra, 1, wanted
    )
