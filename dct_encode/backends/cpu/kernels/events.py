"""Arrays in and out of the event-driven loops. Tensors are [T, N, C, ...], and weights [outputs, C, *kernel]."""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import memory, runtime
from .geometry import Geometry, Window, image_size
from .runtime import INTEGER_LANES, LANES

TABLE_BYTES = 5 * 2**17  # A tile of weights should stay in a core's own cache.
MOST_INPUTS = 2**32 - 1  # Events are numbered in 32 bits.
EVENTS_PER_ROW = 16  # A task should use each row of weights this often, to be worth transposing them.
LARGE_WEIGHTS = 2**22  # More than these come from memory, which costs four times as much.

_NO_FLOATS = np.empty(0, np.float32)
_NO_COUNTS = np.empty(0, np.int8)
_NO_ROWS = np.empty((0, LANES), np.float32)
_NO_BYTE_ROWS = np.empty((0, LANES), np.int8)


class UnsuitableError(Exception):
    """Torch must compute the layer: silent inputs would hide a NaN weight, or int8 weights got more than counts."""


class Shortcut(NamedTuple):
    """What is added to a layer's currents: `values * scale + shift`, and then `last_shift`."""

    values: Tensor
    scale: Tensor
    shift: Tensor | None
    last_shift: Tensor | None


class Fired(NamedTuple):
    """The result of a layer with its neurons."""

    counts: Tensor
    state: tuple[Tensor, ...]  # Each part is [N, C, ...].
    currents: Tensor | None


class Timetable(NamedTuple):
    """When a phase-coded layer does what; `convolve_and_send` has the meaning of the arrays."""

    steps: Any
    worths: Any
    levels: Any
    totals: int  # How many steps of them are wanted.


def density(x: Tensor) -> float:
    """An estimate of the share of non-zero values in a float32 or int8 tensor of any layout."""
    from . import event_lists

    return event_lists.density(memory.view(x).ravel("K"))


@cache
def register_lanes() -> int:
    """How many floats the compiled code handles in one instruction."""
    from .event_lanes import REGISTER_LANES

    return REGISTER_LANES


@cache
def has_dot_products() -> bool:
    """Whether one instruction multiplies and adds four bytes in each lane."""
    from .dense_lanes import HAS_DOT_PRODUCTS

    return HAS_DOT_PRODUCTS


def take_back_carry(x: Tensor, carry: float) -> Tensor:
    """`x[t] - carry * x[t + 1]`, written over x if that is channels last."""
    from . import event_lists

    pixels = x.movedim(2, -1).contiguous()
    flat = memory.view(pixels).reshape(len(x), -1)
    runtime.run(
        event_lists.take_back_carry, runtime.tiles(flat.shape[1]), flat.size, runtime.TILE, flat, np.float32(carry)
    )
    return pixels.movedim(-1, 2)


class SparseConv:
    """A convolution or linear layer on `x * scale`, of which the share `density` is not 0.

    If it `is_dense`, it multiplies the zeros too, and has no `gradients`.
    """

    def __init__(
        self, x: Tensor, scale: float, density: float, weight: Tensor, window: Window, is_dense: bool = False
    ) -> None:
        from .event_lanes import WIDEST

        flat = _pixels(x).reshape(-1)
        weights = memory.view(weight)
        self._weight_shape = weights.shape
        self._channels = len(weights)
        steps, images, inputs, *_ = x.shape
        is_integer = weight.dtype == torch.int8
        if is_integer:  # Those are stored in the order of the tables.
            self._taps_first = True
            self._matrix = np.ascontiguousarray(weights.transpose(*range(2, weight.ndim), 1, 0)).reshape(
                -1, len(weights)
            )
        else:
            self._taps_first = is_dense or (not weights.flags.c_contiguous and weight.movedim(1, -1).is_contiguous())
            in_order = np.moveaxis(weights, 1, -1) if self._taps_first else weights
            self._matrix = np.ascontiguousarray(in_order).reshape(self._channels, -1)
        tap, channel_step = (inputs, 1) if self._taps_first else (1, math.prod(window.kernel))
        size = image_size(x.shape)
        self._size = window.output_size(x.shape)
        self._geometry = Geometry(
            steps,
            images,
            *size,
            *self._size,
            *window.kernel,
            *window.stride,
            *window.padding,
            inputs,
            tap,
            channel_step,
            is_dense,
        )
        arrays = (flat, _NO_COUNTS) if flat.dtype == np.float32 else (_NO_FLOATS, flat)
        self._source = *arrays, np.float32(scale)
        self._spatial_axes = x.ndim - 3
        lanes = INTEGER_LANES if is_integer else LANES
        self._padded = -(-self._channels // lanes) * lanes

        # As many channels in a tile as the registers and the cache hold, spread evenly.
        groups = self._padded // lanes
        fewest = -(-groups // min(WIDEST, max(2, TABLE_BYTES // (lanes * weights[0].nbytes))))
        self._tile = lanes * -(-groups // fewest)
        self._tiles = -(-self._padded // self._tile)
        pixels = steps * images * math.prod(self._size)
        self._uses = pixels * density / (4 if weights.size > LARGE_WEIGHTS else 1)
        self._work = int(weights.size * (1 + pixels * density / 4)) + pixels * self._channels

    def currents(self, bias: Tensor | None, carry: float = 0) -> Tensor:
        """The output. Each step also gets `carry` times the next step's, which undoes `take_back_carry`."""
        from . import event_loops

        out = memory.empty((self._geometry.steps, self._geometry.images, *self._size, self._padded))
        arguments = self._rows(bias), _matrix(out), memory.bypasses_cache(out, LANES), np.float32(carry)
        self._run(event_loops.convolve, self._geometry.out_height, *arguments)
        return self._channels_first(out)

    def spike_counts(
        self,
        bias: Tensor | None,
        shortcut: Shortcut | None,
        state: tuple[Tensor, ...],
        threshold: Tensor,
        dynamics: tuple[float, bool, bool],
        side: int,
        *,
        keeps_state: bool,
        keeps_currents: bool,
    ) -> Fired:
        """Neurons on the output: int8 spike counts over squares of `side`, and whatever else is to be kept.

        The state is a LIF's, whose `dynamics` are its leak, delay and reset to zero, or a signed neuron's. The
        threshold is one value or one per channel; so is each part of the state, or else it has the shape of the last.
        """
        from . import event_loops

        steps = self._geometry.steps
        images = self._geometry.images
        height, width = self._size
        leak, delay, to_zero = dynamics
        out = memory.empty((steps, images, height // side, width // side, self._padded), torch.int8)
        ends = [memory.empty((images, height, width, self._padded)) for _ in state if keeps_state]
        currents = memory.empty((steps, images, height, width, self._padded)) if keeps_currents else None
        initial = [self._rows(part) if part.ndim < 2 else self._in_lanes(part[None]) for part in state]
        added = self._in_lanes(shortcut.values) if shortcut else _NO_ROWS
        self._run(
            event_loops.convolve_and_fire,
            -(-height // side),
            self._rows(bias, threshold, *(shortcut[1:] if shortcut else ())),
            (added, _NO_BYTE_ROWS) if added.dtype == np.float32 else (_NO_ROWS, added),
            (*initial, _NO_ROWS)[:2],
            (np.float32(leak), delay, to_zero),
            side,
            _matrix(out),
            _NO_ROWS if currents is None else _matrix(currents),
            (*map(_matrix, ends), _NO_ROWS, _NO_ROWS)[:2],
        )
        state = tuple(map(self._channels_first, ends))
        return Fired(self._channels_first(out), state, None if currents is None else self._channels_first(currents))

    def phase_coded(
        self, bias: Tensor, shortcut: Tensor | None, floor: float, reach: Any, centre: Any, timetable: Timetable
    ) -> tuple[Tensor, Tensor]:
        """The float32 totals and the int8 spikes that the timetable asks for, by neurons with this reach and centre."""
        from . import event_loops

        step = (self._geometry.images, *self._size, self._padded)
        totals = memory.empty((timetable.totals, *step))
        spikes = memory.empty((len(timetable.levels), *step), torch.int8)
        self._run(
            event_loops.convolve_and_send,
            self._geometry.out_height,
            *(self._rows(bias, reach), self._rows(centre), timetable.worths),
            *(_NO_ROWS if shortcut is None else self._in_lanes(shortcut), np.float32(floor)),
            *(timetable.steps, timetable.levels, _matrix(totals), _matrix(spikes)),
        )
        return self._channels_first(totals), self._channels_first(spikes)

    def gradients(self, grad: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of the weight and the bias, from that of the currents."""
        from . import event_loops

        # Each share of the lines sums on its own, so that the result does not depend on which thread is first.
        tasks, shares = self._tasks(self._geometry.out_height, per_thread=1)
        out = memory.empty((shares, *self._matrix.shape))
        bias = np.zeros((shares, self._padded), np.float32)
        arguments = tasks, self._tile, self._geometry, self._source, self._in_lanes(grad), memory.view(out), bias
        runtime.run(event_loops.weight_gradient, len(tasks), self._work, *arguments)
        total = out[0] if shares == 1 else out.sum(0)
        outputs, inputs, *kernel = self._weight_shape
        total = (
            total.view(outputs, *kernel, inputs).movedim(-1, 1) if self._taps_first else total.view(self._weight_shape)
        )
        return total, torch.from_numpy(bias[:, :outputs]).sum(0)

    def _run(self, loop: Any, height: int, *arguments: Any) -> None:
        tasks, _ = self._tasks(height, runtime.TASKS_PER_THREAD)
        usable = np.ones(1, bool)
        shared = tasks, self._tile, self._geometry, self._source, self._matrix
        runtime.run(loop, len(tasks), self._work, *shared, *arguments, usable)
        if not usable[0]:
            raise UnsuitableError

    def _tasks(self, height: int, per_thread: int) -> tuple[Any, int]:
        """Split by lines, which keeps an image with one core, unless the weights are used too little for that."""
        threads = runtime.threads_for(self._work)
        lines = self._geometry.images * height
        worthwhile = int(self._uses / EVENTS_PER_ROW) // threads
        if threads == 1 or (not worthwhile and self._tiles >= threads):
            return _split(lines, 1, self._tiles, threads), 1
        shares = min(lines, threads * max(1, min(per_thread, worthwhile // 4)))
        return _split(lines, shares, self._tiles, min(self._tiles, -(-threads // shares))), shares

    def _rows(self, *settings: Tensor | None) -> Any:
        rows = np.zeros((len(settings), self._padded), np.float32)
        for index, values in enumerate(settings):
            if values is not None:
                rows[index, : self._channels] = memory.view(values).reshape(-1)
        return rows

    def _in_lanes(self, x: Tensor) -> Any:
        """[T, N, outputs, ...] as a row of whole lanes for each pixel."""
        rows = _pixels(x).reshape(-1, self._channels)
        return rows if self._channels == self._padded else np.pad(rows, ((0, 0), (0, self._padded - self._channels)))

    def _channels_first(self, x: Tensor) -> Tensor:
        """[..., H, W, padded] -> [..., outputs, ...], with the input's spatial axes."""
        if self._channels < self._padded:
            x = x[..., : self._channels].contiguous()
        if self._spatial_axes < 2:
            x = x.squeeze((-3, -2)[: 2 - self._spatial_axes])
        return x.movedim(-1, -1 - self._spatial_axes)


def _pixels(x: Tensor) -> Any:
    pixels = memory.view(x).transpose(0, 1, *range(3, x.ndim), 2)
    return pixels if pixels.flags.c_contiguous else memory.array(x.movedim(2, -1))


def _matrix(x: Tensor) -> Any:
    return memory.view(x).reshape(-1, x.shape[-1])


@lru_cache(maxsize=256)
def _split(lines: int, shares: int, tiles: int, parts: int) -> Any:
    """For each task, its first and last line and tile."""
    by_lines = [(lines * share // shares, lines * (share + 1) // shares) for share in range(shares)]
    return np.array(
        [(*each, tiles * part // parts, tiles * (part + 1) // parts) for each in by_lines for part in range(parts)]
    )
