"""The encoder and each kind of neuron over all steps. A unit of work is a tile of one image plane, or of a layer."""

import math
from typing import Any

import numpy as np

from ..runtime import LANES, TILE
from .compiler import Array, jit


@jit
def _locate(unit: int, pixels: int) -> tuple[int, int, int]:
    """A unit's plane, and where its tile starts and stops."""
    plane, index = divmod(unit, -(-pixels // TILE))
    return plane, index * TILE, min(index * TILE + TILE, pixels)


@jit
def _pixel_currents(pixels: Array, weights: Array) -> Array:
    currents = np.empty((len(weights), len(pixels)), np.float32)
    for row in range(len(weights)):
        current = currents[row]
        weight = weights[row, 0]
        for i in range(len(pixels)):
            current[i] = pixels[i] * weight
    return currents


@jit
def _tile_currents(plane: Array, tables: tuple[Array, ...], start: int, stop: int) -> Array:
    source, block_of, place_of, analysis, synthesis, weights = tables
    if analysis.size == 1 and analysis[0, 0] == 1:  # Blocks of one pixel, as after whitening.
        return _pixel_currents(plane[start:stop], weights)
    block_of = block_of[start:stop]
    place_of = place_of[start:stop]
    places, frequencies = analysis.shape
    lowest = block_of[0]
    highest = block_of[0]
    for block in block_of:
        lowest = min(lowest, block)
        highest = max(highest, block)
    blocks = np.int64(highest - lowest) + 1

    pixels = np.empty(blocks, np.float32)
    coefficients = np.zeros((frequencies, blocks), np.float32)
    for place in range(places):
        origin = source[place, lowest:]
        for j in range(blocks):
            pixels[j] = plane[origin[j]]
        for frequency in range(frequencies):
            total = coefficients[frequency]
            factor = analysis[place, frequency]
            for j in range(blocks):
                total[j] += pixels[j] * factor

    component = np.empty(stop - start, np.float32)
    currents = np.zeros((len(weights), stop - start), np.float32)
    for frequency in range(frequencies):
        coefficient = coefficients[frequency]
        basis = synthesis[frequency]
        for i in range(stop - start):
            component[i] = coefficient[block_of[i] - lowest] * basis[place_of[i]]
        for row in range(len(weights)):
            current = currents[row]
            weight = weights[row, frequency]
            if weight != 0:
                for i in range(stop - start):
                    current[i] += component[i] * weight
    return currents


@jit
def distinct_currents(first: int, last: int, planes: Array, tables: tuple[Array, ...], out: Array) -> None:
    """Fill `out` [row, plane, pixel]."""
    for unit in range(first, last):
        plane, start, stop = _locate(unit, out.shape[2])
        currents = _tile_currents(planes[plane], tables, start, stop)
        for row in range(len(out)):
            current = currents[row]
            target = out[row, plane, start:stop]
            for i in range(stop - start):
                target[i] = current[i]


@jit
def spikes(
    first: int, last: int, planes: Array, tables: tuple[Array, ...], rows: Array, levels: Array, out: Array
) -> None:
    """Fill `out` [step, plane, pixel]."""
    negative = levels[0]
    positive = levels[1]
    fire_below = levels[2]
    fire_above = levels[3]
    zero = np.float32(0)
    one = np.float32(1)
    for unit in range(first, last):
        plane, start, stop = _locate(unit, out.shape[2])
        currents = _tile_currents(planes[plane], tables, start, stop)
        charge = np.zeros(stop - start, np.float32)
        for step in range(len(rows)):
            growth = levels[4] if step else one  # 2 for phase-coded spikes.
            current = currents[rows[step]]
            target = out[step, plane, start:stop]
            for i in range(stop - start):
                u = (charge[i] + current[i]) * growth
                up = u > fire_above
                down = u < fire_below
                charge[i] = u - ((positive if up else zero) + (negative if down else zero))
                target[i] = (one if up else zero) - (one if down else zero)


Arrays = tuple[Array, ...]

ZERO = np.float32(0)
ONE = np.float32(1)


@jit
def _tile_of(pattern: Array, start: int, count: int) -> Array:
    """The values of `count` neurons from `start` on, as a new array."""
    if len(pattern) == 1:
        return np.full(count, pattern[0])
    values = np.empty(count, np.float32)
    done = 0
    while done < count:
        source = pattern[(start + done) % len(pattern) :][: count - done]
        _copy(source, values[done:])
        done += len(source)
    return values


@jit
def _copy(source: Array, target: Array) -> None:
    """An assignment to a slice takes longer, both to compile and to run."""
    for i in range(len(source)):
        target[i] = source[i]


@jit
def _tile(patterns: Arrays, unit: int, size: int) -> tuple[slice, Array, Array, Array]:
    start = unit * TILE
    count = min(TILE, size - start)
    first, second, third = patterns
    span = slice(start, start + count)
    return span, _tile_of(first, start, count), _tile_of(second, start, count), _tile_of(third, start, count)


@jit
def _charged(before: Any, current: Any, threshold: Any, leak: Any, to_zero: bool) -> Any:
    if to_zero:
        return (ZERO if before > threshold else leak * before) + current
    return leak * before + current - (threshold if before > threshold else ZERO)


@jit
def lif_forward(first: int, last: int, inputs: Arrays, patterns: Arrays, outputs: Arrays, options: Array) -> None:
    """`lif_step`. Fills the spikes and the final membrane."""
    (x,) = inputs
    out, final = outputs
    delay, to_zero = options > 0
    for unit in range(first, last):
        span, u, threshold, leak = _tile(patterns, unit, x.shape[1])
        for step in range(len(x)):
            current = x[step, span]
            spikes = out[step, span]
            for i in range(len(u)):
                before = u[i]
                after = _charged(before, current[i], threshold[i], leak[i], to_zero)
                spikes[i] = (before if delay else after) > threshold[i]
                u[i] = after
        _copy(u, final[span])


@jit
def lif_backward(first: int, last: int, inputs: Arrays, patterns: Arrays, outputs: Arrays, options: Array) -> None:
    """Fills the gradients of the currents and of the initial membrane and, if they learn, of threshold and leak."""
    x, grad_spikes, grad_final = inputs
    grad_x, grad_initial, grad_thresholds, grad_leaks = outputs
    gamma = options[0]
    delay, to_zero, learns = options[1:] > 0
    membranes = np.empty((len(x) + 1, TILE + LANES), np.float32)  # One line longer, so that rows share no cache sets.
    for unit in range(first, last):
        span, initial, threshold, leak = _tile(patterns, unit, x.shape[1])
        count = len(initial)
        _copy(initial, membranes[0])
        for step in range(len(x)):
            current = x[step, span]
            before = membranes[step]
            after = membranes[step + 1]
            for i in range(count):
                after[i] = _charged(before[i], current[i], threshold[i], leak[i], to_zero)
        grad_u = grad_initial[span]
        _copy(grad_final[span], grad_u)
        of_threshold = np.zeros(count, np.float32)
        of_leak = np.zeros(count, np.float32)
        through_spike = np.empty(count, np.float32)
        inverse = ONE / threshold
        for step in range(len(x) - 1, -1, -1):
            before = membranes[step]
            firing = before if delay else membranes[step + 1]
            of_spikes = grad_spikes[step, span]
            of_current = grad_x[step, span]
            for i in range(count):
                height = ONE - abs(firing[i] * inverse[i] - ONE)
                through_spike[i] = of_spikes[i] * gamma * (ZERO if height < 0 else height) * inverse[i]
            for i in range(count):
                # A delayed spike comes from the membrane before this step, so this step's current misses it.
                grad = grad_u[i] if delay else grad_u[i] + through_spike[i]
                of_current[i] = grad
                kept = ZERO if to_zero & (before[i] > threshold[i]) else grad
                grad_u[i] = leak[i] * kept + (through_spike[i] if delay else ZERO)
            for i in range(count if learns else 0):
                fired = before[i] > threshold[i]
                kept = ZERO if to_zero & fired else of_current[i]
                of_threshold[i] -= through_spike[i] * firing[i] * inverse[i] + (kept if fired else ZERO)
                of_leak[i] += kept * before[i]
        if learns:
            _copy(of_threshold, grad_thresholds[span])
            _copy(of_leak, grad_leaks[span])


@jit
def signed(first: int, last: int, inputs: Arrays, patterns: Arrays, outputs: Arrays, options: Array) -> None:
    """`signed_step`. Fills the spikes and the final state."""
    (x,) = inputs
    out, final_total, final_count = outputs
    for unit in range(first, last):
        span, total, count, threshold = _tile(patterns, unit, x.shape[1])
        for step in range(len(x)):
            current = x[step, span]
            spikes = out[step, span]
            for i in range(len(total)):
                total[i] += current[i]
                up = total[i] > (count[i] + ONE) * threshold[i]
                down = (count[i] > ZERO) & (total[i] < count[i] * threshold[i])
                spikes[i] = np.float32(up) - np.float32(down)
                count[i] += spikes[i]
        _copy(total, final_total[0, span])
        _copy(count, final_count[0, span])


@jit
def phase(first: int, last: int, inputs: Arrays, patterns: Arrays, outputs: Arrays, options: Array) -> None:
    """`phase_step`, of which `elapsed` steps have passed since the start. Fills the spikes and the final value sent."""
    (x,) = inputs
    out, final = outputs
    length, trigger = options
    for unit in range(first, last):
        span, sent, elapsed, level = _tile(patterns, unit, x.shape[1])
        for i in range(len(level) if elapsed.max() > 0 else 0):
            level[i] = math.ldexp(level[i], -int(max(elapsed[i], 0)))
        for step in range(len(x)):
            target = x[step, span]
            spikes = out[step, span]
            for i in range(len(sent)):
                clock = elapsed[i] + np.float32(step)
                level[i] *= np.float32(0.5) if clock >= 0 else ONE
                missing = target[i] - sent[i] if (clock >= 0) & (clock < length) else ZERO
                spikes[i] = np.float32(missing > trigger * level[i]) - np.float32(-missing > trigger * level[i])
                sent[i] += spikes[i] * level[i]
        _copy(sent, final[0, span])
