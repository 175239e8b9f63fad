"""Arrays in and out of the event-driven loops. Tensors are [T, N, C, ...], and weights [outputs, C, *kernel]."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...neuron.base import State
from . import runtime
from .runtime import INTEGER_LANES, LANES, Geometry, empty, view

TABLE_BYTES = 5 * 2**17  # A tile of weights should stay in a core's own cache.
EVENTS_PER_ROW = 16  # A task should use each row of weights this often, to be worth fetching them.
LARGE_WEIGHTS = 2**22  # More than these come from memory, which costs four times as much.
MIN_INPUTS = 64  # The loops read this many at once.

NO_ROWS = np.empty((0, LANES), np.float32)
_NO_BYTE_ROWS = np.empty((0, LANES), np.int8)
_NO_NEURONS = (*[NO_ROWS] * 4, np.float32(1), False, False)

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


class EventConv:
    """A convolution or linear layer on `x * scale`, of which the share `density` is not 0. x is float32 or int8."""

    def __init__(self, x: Tensor, scale: float, density: float, weight: Tensor, window: Window) -> None:
        from .loops.compiler import MAX_GROUPS

        weights = view(weight)
        is_integer = weight.dtype == torch.int8
        lanes = INTEGER_LANES if is_integer else LANES
        self._channels, inputs, *kernel = self._weight_shape = weights.shape
        self._padded = -(-self._channels // lanes) * lanes
        taps = math.prod(kernel)
        channels_last = weights.transpose(0, *range(2, weights.ndim), 1)
        self._taps_first = is_integer or (not weights.flags.c_contiguous and channels_last.flags.c_contiguous)
        matrix = (channels_last if self._taps_first else weights).reshape(self._channels, inputs * taps)
        self._matrix = self._in_lanes(matrix.T) if is_integer else np.ascontiguousarray(matrix)

        self._size = window.output_size(x.shape)
        self.shape = (*x.shape[:2], self._channels, *self._size[5 - x.ndim :])  # Of the currents.
        sizes: Any = (
            *x.shape[:3],
            *(1, 1, *x.shape[3:])[-2:],
            *self._size,
            *window.kernel,
            *window.stride,
            *window.padding,
        )
        self._geometry = Geometry(*sizes, *((inputs, 1) if self._taps_first else (1, taps)))
        flat = _pixels(x).reshape(-1)
        flat = np.pad(flat, (0, MIN_INPUTS)) if 0 < len(flat) < MIN_INPUTS else flat
        arrays = (flat, _NO_BYTE_ROWS.ravel()) if flat.dtype == np.float32 else (NO_ROWS.ravel(), flat)
        self._source = *arrays, np.float32(scale), np.empty(0, np.int16 if is_integer else np.float32)

        # As many channels in a tile as the registers and the cache hold, spread evenly.
        groups = self._padded // lanes
        fewest = -(-groups // min(MAX_GROUPS, max(2, TABLE_BYTES // (lanes * weights[0].nbytes + 1))))
        self._tile = lanes * -(-groups // fewest)
        pixels = math.prod(self.shape) // self._channels
        self._uses = pixels * density / (4 if weights.size > LARGE_WEIGHTS else 1)
        self._work = int(weights.size * (1 + pixels * density / 4)) + pixels * self._channels

    def currents(self, bias: Tensor | None) -> Tensor:
        """The output, in float32."""
        from .loops import event_loops

        out = empty(*self.shape[:2], *self._size, self._padded)
        self._run(event_loops.convolve, 1, self._rows(bias), NO_ROWS, _matrix(out), 1, _NO_NEURONS, _NO_BYTE_ROWS)
        return self._channels_first(out)

    def spike_counts(
        self,
        settings: Sequence[Tensor | None],
        added: Tensor | None,
        state: State,
        dynamics: Any,
        side: int,
        keeps_state: bool,
    ) -> tuple[Tensor, State]:
        """Neurons on the output: their int8 spike counts in squares of `side`, and their state if it is to be kept.

        `event_loops.convolve` has the meaning of the arguments. The `settings` are one value or one per channel; so is
        each part of the state, or else it is [N, C, ...].
        """
        from .loops import event_loops

        steps, images = self.shape[:2]
        out = empty(steps, images, self._size[0] // side, self._size[1] // side, self._padded, dtype=torch.int8)
        ends = [empty(images, *self._size, self._padded) for _ in state if keeps_state]
        before = [self._rows(part) if part.ndim < 2 else self._by_pixel(part[None]) for part in state]
        neurons = *(*before, NO_ROWS)[:2], *(*map(_matrix, ends), NO_ROWS, NO_ROWS)[:2], *dynamics
        rows = self._rows(*settings)
        self._run(event_loops.convolve, side, rows, self._by_pixel(added), NO_ROWS, side, neurons, _matrix(out))
        return self._channels_first(out), tuple(map(self._channels_first, ends))

    def phase_coded(
        self, settings: Sequence[Tensor | None], shortcut: Tensor | None, floor: float, timing: Any, kept_steps: int
    ) -> tuple[Tensor, Tensor]:
        """The float32 totals and the int8 spikes. `event_loops.convolve_and_send` has the meaning of the arguments."""
        from .loops import event_loops

        step = self.shape[1], *self._size, self._padded
        totals = empty(kept_steps, *step)
        spikes = empty(len(timing[2]), *step, dtype=torch.int8)
        arguments = self._rows(*settings), self._by_pixel(shortcut), np.float32(floor), timing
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

    def _rows(self, *settings: Tensor | None) -> Any:
        rows = np.zeros((len(settings), self._padded), np.float32)
        for index, values in enumerate(settings):
            if values is not None:
                rows[index, : self._channels] = view(values).reshape(-1)
        return rows

    def _by_pixel(self, x: Tensor | None) -> Any:
        return NO_ROWS if x is None else self._in_lanes(_pixels(x).reshape(-1, self._channels))

    def _in_lanes(self, rows: Any) -> Any:
        missing = self._padded - self._channels
        return np.ascontiguousarray(np.pad(rows, ((0, 0), (0, missing))) if missing else rows)

    def _channels_first(self, x: Tensor) -> Tensor:
        """[..., H, W, padded] -> [..., outputs, ...], with the input's spatial axes."""
        axes = len(self.shape) - 3
        if self._channels < self._padded:
            x = x[..., : self._channels].contiguous()
        if axes < 2:
            x = x.squeeze((-3, -2)[: 2 - axes])
        return x.movedim(-1, -1 - axes)


def _pixels(x: Tensor) -> Any:
    pixels = view(x).transpose(0, 1, *range(3, x.ndim), 2)
    return pixels if pixels.flags.c_contiguous else view(x.movedim(2, -1).contiguous())


def _matrix(x: Tensor) -> Any:
    return view(x).reshape(-1, x.shape[-1])


@lru_cache(maxsize=256)
def _split(lines: int, shares: int, tiles: int, parts: int) -> Any:
    """For each task, its first and last line and tile."""
    by_lines = [(lines * share // shares, lines * (share + 1) // shares) for share in range(shares)]
    by_tiles = [(tiles * part // parts, tiles * (part + 1) // parts) for part in range(parts)]
    return np.array([(*some_lines, *some_tiles) for some_lines in by_lines for some_tiles in by_tiles])
