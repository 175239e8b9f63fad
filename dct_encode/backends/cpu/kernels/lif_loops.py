"""The LIF's loops, on [step, neuron] arrays. A unit of work is a tile of outputs and the neurons behind them.

Each output is its `gain` times the spikes of a window of neurons; without pooling, that is one neuron.
Gains, thresholds and initial membranes are one-row patterns that repeat along a step, each followed
by its next LANES values.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .jit import jit
from .lanes import flush, load, store, stream, where_above
from .runtime import LANES

Array = NDArray[Any]
Lanes = Any
Windows = tuple[int, int, int]
"""A window's side, and the channels and windows in a row of a channels-last image."""

ZERO = np.float32(0)
ONE = np.float32(1)
BURST = 4  # Steps taken together: reading four rows at once hides the memory's latency.
THRESHOLD, GAIN, STATE, INVERSE, GRAD_THRESHOLD, GRAD_LEAK, MEMBRANES = range(7)  # The rows of a tile's scratch space.


@jit
def charge(before: Lanes, current: Lanes, threshold: Lanes, leak: np.float32, to_zero: bool) -> Lanes:
    """The membrane after one more step."""
    if to_zero:
        return where_above(before, threshold, ZERO, leak * before) + current
    return leak * before + current - where_above(before, threshold, threshold, ZERO)


@jit
def signed_spike(total: Lanes, count: Lanes, threshold: Lanes) -> Lanes:
    """A signed neuron's spike, once its total has taken this step's current."""
    down = where_above(count, ZERO, where_above(count * threshold, total, -ONE, ZERO), ZERO)
    return where_above(total, (count + ONE) * threshold, ONE, down)


@jit
def _slope(ratio: Lanes, inverse_threshold: Lanes, gamma: np.float32) -> Lanes:
    height = ONE - where_above(ratio, ONE, ratio - ONE, ONE - ratio)
    return gamma * where_above(ZERO, height, ZERO, height) * inverse_threshold


@jit
def aligned_rows(rows: int, length: int) -> Array:
    """Rows aligned to cache lines, and one line longer so that they do not share cache sets."""
    space = np.empty(rows * (length + LANES) + LANES, np.float32)
    skipped = -np.intp(space.ctypes.data // 4) % LANES
    return space[skipped : skipped + rows * (length + LANES)].reshape(rows, length + LANES)


@jit
def _repeating(pattern: Array, index: int) -> Lanes:
    return load(pattern, 0, index % (pattern.size - LANES))


@jit
def _open_tile(
    unit: int,
    tile: int,
    outputs: int,
    windows: Windows,
    initial: Array,
    thresholds: Array,
    gains: Array,
    scratch: Array,
    places: Array,
) -> int:
    """Fill `scratch`, list each group of lanes' first neuron and output in `places`, and count the groups."""
    side, channels, columns = windows
    group = 0
    for start in range(unit * tile, min(unit * tile + tile, outputs), LANES):
        output = min(start, outputs - LANES)  # The last group may overlap the one before, and write the same values.
        window, channel = divmod(output, channels)
        row, column = divmod(window, columns)
        for down in range(side):
            for right in range(side):
                neuron = (((row * side + down) * columns + column) * side + right) * channels + channel
                places[group, 0] = neuron
                places[group, 1] = output
                store(scratch, THRESHOLD, group * LANES, _repeating(thresholds, neuron))
                store(scratch, GAIN, group * LANES, _repeating(gains, output))
                store(scratch, STATE, group * LANES, _repeating(initial, neuron))
                group += 1
    return group


@jit
def _close_tile(scratch: Array, row: int, places: Array, target: Array, target_row: int) -> None:
    for group in range(len(places)):
        store(target, target_row, places[group, 0], load(scratch, row, group * LANES))


@jit
def forward(
    first: int,
    last: int,
    tile: int,
    windows: Windows,
    past_cache: bool,
    x: Array,
    initial: Array,
    thresholds: Array,
    gains: Array,
    leak: np.float32,
    delay: bool,
    to_zero: bool,
    out: Array,
    final: Array,
) -> None:
    """Fill `out` and the `final` membrane."""
    area = windows[0] ** 2
    scratch = aligned_rows(INVERSE, tile * area)
    places = np.empty((tile * area // LANES, 2), np.intp)
    totals = aligned_rows(BURST, 0)
    for unit in range(first, last):
        groups = _open_tile(unit, tile, out.shape[1], windows, initial, thresholds, gains, scratch, places)
        for start in range(0, len(x), BURST):
            stop = min(start + BURST, len(x))
            for group in range(groups):
                at = group * LANES
                neuron = places[group, 0]
                output = places[group, 1]
                member = group & (area - 1)
                threshold = load(scratch, THRESHOLD, at)
                gain = load(scratch, GAIN, at)
                u = load(scratch, STATE, at)
                for step in range(start, stop):
                    before = u
                    u = charge(u, load(x, step, neuron), threshold, leak, to_zero)
                    total = where_above(before if delay else u, threshold, gain, ZERO)
                    if member:
                        total = total + load(totals, step - start, 0)
                    if member < area - 1:
                        store(totals, step - start, 0, total)
                    elif past_cache:
                        stream(out, step, output, total)
                    else:
                        store(out, step, output, total)
                store(scratch, STATE, at, u)
        _close_tile(scratch, STATE, places[:groups], final, 0)
    flush()


@jit
def backward(
    first: int,
    last: int,
    tile: int,
    windows: Windows,
    past_cache: bool,
    x: Array,
    initial: Array,
    thresholds: Array,
    gains: Array,
    leak: np.float32,
    delay: bool,
    to_zero: bool,
    gamma: np.float32,
    grad_out: Array,
    grad_final: Array,
    grad_x: Array,
    grad_initial: Array,
    grad_parameters: Array,
) -> None:
    """Fill `grad_x`, `grad_initial` and, if it has them, the threshold's and the leak's row of `grad_parameters`.

    Membranes are recomputed in cache, which is cheaper than storing them. A tile's currents are all read
    before its gradients are written, so `grad_x` may be x if a step is whole groups of lanes.
    """
    length = tile * windows[0] ** 2
    learn = grad_parameters.size > 0
    scratch = aligned_rows(MEMBRANES + len(x) + 1, length)
    places = np.empty((length // LANES, 2), np.intp)
    membranes = scratch[MEMBRANES:]
    for unit in range(first, last):
        groups = _open_tile(unit, tile, grad_out.shape[1], windows, initial, thresholds, gains, scratch, places)
        scratch[GRAD_THRESHOLD:MEMBRANES] = ZERO
        for group in range(groups):
            at = group * LANES
            store(membranes, 0, at, load(scratch, STATE, at))
            store(scratch, STATE, at, load(grad_final, 0, places[group, 0]))
            store(scratch, INVERSE, at, ONE / load(scratch, THRESHOLD, at))

        for start in range(0, len(x), BURST):
            for group in range(groups):
                at = group * LANES
                neuron = places[group, 0]
                threshold = load(scratch, THRESHOLD, at)
                u = load(membranes, start, at)
                for step in range(start, min(start + BURST, len(x))):
                    u = charge(u, load(x, step, neuron), threshold, leak, to_zero)
                    store(membranes, step + 1, at, u)

        for stop in range(len(x), 0, -BURST):
            for group in range(groups):
                at = group * LANES
                neuron = places[group, 0]
                output = places[group, 1]
                gain = load(scratch, GAIN, at)
                inverse = load(scratch, INVERSE, at)
                grad_u = load(scratch, STATE, at)
                for step in range(stop - 1, max(stop - BURST, 0) - 1, -1):
                    ratio = load(membranes, step if delay else step + 1, at) * inverse
                    through_spike = load(grad_out, step, output) * gain * _slope(ratio, inverse, gamma)
                    # A delayed spike comes from the membrane before this step, so this step's current misses it.
                    grad = grad_u if delay else grad_u + through_spike
                    before = load(membranes, step, at)
                    threshold = load(scratch, THRESHOLD, at)
                    kept = where_above(before, threshold, ZERO, grad) if to_zero else grad
                    grad_u = leak * kept + through_spike if delay else leak * kept
                    if past_cache:
                        stream(grad_x, step, neuron, grad)
                    else:
                        store(grad_x, step, neuron, grad)
                    if learn:
                        lost = through_spike * ratio + where_above(before, threshold, kept, ZERO)
                        store(scratch, GRAD_THRESHOLD, at, load(scratch, GRAD_THRESHOLD, at) - lost)
                        store(scratch, GRAD_LEAK, at, load(scratch, GRAD_LEAK, at) + kept * before)
                store(scratch, STATE, at, grad_u)

        _close_tile(scratch, STATE, places[:groups], grad_initial, 0)
        if learn:
            _close_tile(scratch, GRAD_THRESHOLD, places[:groups], grad_parameters, 0)
            _close_tile(scratch, GRAD_LEAK, places[:groups], grad_parameters, 1)
    flush()


@jit
def signed(
    first: int, last: int, tile: int, x: Array, thresholds: Array, totals: Array, counts: Array, out: Array
) -> None:
    """`signed_step` over [step, sample, neuron], advancing the one step of `totals` and `counts`."""
    tiles = -(-x.shape[2] // tile)
    for unit in range(first, last):
        sample = unit // tiles
        start = unit % tiles * tile
        span = slice(start, min(start + tile, x.shape[2]))
        threshold = thresholds[0, 0, span]
        total = totals[0, sample, span]
        count = counts[0, sample, span]
        for step in range(len(x)):
            current = x[step, sample, span]
            spikes = out[step, sample, span]
            for i in range(len(current)):
                u = total[i] + current[i]
                fired = count[i]
                up = u > (fired + ONE) * threshold[i]
                down = (fired > ZERO) & (u < fired * threshold[i])
                spike = (ONE if up else ZERO) - (ONE if down else ZERO)
                total[i] = u
                count[i] = fired + spike
                spikes[i] = spike


@jit
def phase(
    first: int,
    last: int,
    tile: int,
    x: Array,
    ranges: Array,
    worths: Array,
    trigger: np.float32,
    sent: Array,
    out: Array,
) -> None:
    """`phase_step` over [step, sample, neuron], advancing the one step of `sent`. `worths` is [step, sample]."""
    tiles = -(-x.shape[2] // tile)
    for unit in range(first, last):
        sample = unit // tiles
        start = unit % tiles * tile
        span = slice(start, min(start + tile, x.shape[2]))
        reach = ranges[0, 0, span]
        value = sent[0, sample, span]
        for step in range(len(x)):
            target = x[step, sample, span]
            spikes = out[step, sample, span]
            worth = worths[step, sample]
            size = ONE if worth > ZERO else ZERO
            for i in range(len(target)):
                level = worth * reach[i]
                missing = target[i] - value[i]
                spike = (size if missing > trigger * level else ZERO) - (size if -missing > trigger * level else ZERO)
                value[i] += spike * level
                spikes[i] = spike
