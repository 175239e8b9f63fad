"""Convolutions that visit only the non-zero inputs, on channels-last arrays. A linear layer is one on a single pixel.

A task is a range of output lines and a range of tiles of output channels. It lists the events that it needs, so they
stay in its own core's cache. Each pixel goes through all its steps at once, since the same inputs tend to fire again
and their weights are then at hand. Arrays of currents and spikes are [step * image * y * x, channel].
"""

from typing import Any, NamedTuple

import numpy as np

from ....neuron.lif import LEAK_STEPS
from ..runtime import LANES, Geometry
from .compiler import Array, inlined, jit
from .lanes import floor, gather, keep_rolled, load, scatter, store, where_above, zeros
from .operands import Source, aligned_rows, empty_table, events_for, table_of, transpose, window
from .step_loops import ONE, ZERO

Operands = tuple[Array, int, Geometry, Source, Array, Array]
"""The tasks, the width of a tile, the sizes, the input, the weights, and a flag to clear if torch must step in."""

Rule = tuple[bool, bool, bool]
"""Whether a LIF has a delay, resets to zero, and rounds what the leak leaves."""

Neurons = tuple[Array, Array, Array, Array, Array, Rule]
"""The two parts of the state before and after, and a LIF's row of leaks and its rule.

The parts are a LIF's membrane and an empty array, or a signed neuron's total and spike count. Before, they have one row
or one for each pixel. After, they have one for each pixel, or none if nobody needs them.
"""

BIAS, THRESHOLD, SCALE, SHIFT = range(4)  # The rows of the channels' settings.
RANGE, CENTRE = range(1, 3)  # And those of a phase-coded layer.
OWN_STEP, SHORTCUT_STEP, TOTAL_STEP, SPIKE_STEP = range(4)  # The columns of its timetable.
HALF = np.float32(0.5)
LEAK_UNIT = np.float32(LEAK_STEPS)


class Place(NamedTuple):
    """Where a tile lies in an array [step * pixel, channel]."""

    pixel: int
    pixels: int  # In one step.
    channel: int
    channels: int  # Of the tile.


@jit
def convolve(
    first: int,
    last: int,
    operands: Operands,
    settings: Array,
    added: Array,
    out: Array,
    pooling: tuple[int, bool],
    neurons: Neurons,
    counts_out: Array,
) -> None:
    """Fill `out` with the currents or, if it is empty, `counts_out` with their neurons' spikes in squares.

    `pooling` is the squares' side, and whether a square has one neuron, on the largest of its currents.
    The neurons get `(currents + added) * scale + shift`, where `added` may be empty, and `settings` may lack the last
    two. A task's lines are bands of squares. Pixels beyond the last whole square fire unseen.
    """
    tasks, tile, geometry, source, weight, usable = operands
    side, pools_currents = pooling
    height = geometry.out_height
    width = geometry.out_width
    bands = -(-height // side)
    squares = -(-width // side)
    pixels = geometry.images * height * width
    outputs = geometry.images * (height // side) * (width // side)
    space = aligned_rows(1, weight.shape[1] * tile * (weight.itemsize > 1))
    currents = aligned_rows(geometry.steps, tile)
    counts = aligned_rows(geometry.steps, tile)
    currents[:] = ZERO
    counts[:] = ZERO
    is_plain = not len(out) and not len(added) and len(settings) <= SCALE
    for first_band, last_band, first_tile, last_tile in tasks[first:last]:
        first_line = first_band // bands * height + first_band % bands * side
        last_line = last_band // bands * height + last_band % bands * side
        starts, offsets, sizes, top, room = events_for(source, geometry, first_line, last_line, usable)
        for channel in range(first_tile * tile, last_tile * tile, tile):
            table, column, channels = table_of(space, weight, channel, tile, usable)
            for index in range(first_band * squares, last_band * squares):
                image, band = divmod(index // squares, bands)
                square = index % squares
                is_whole = band < height // side and square < width // side
                output = Place((image * (height // side) + band) * (width // side) + square, outputs, channel, channels)
                for y in range(band * side, min(band * side + side, height)):
                    for x in range(square * side, min(square * side + side, width)):
                        place = Place((image * height + y) * width + x, pixels, channel, channels)
                        if starts[-1]:
                            seen = window(geometry, top, image, y, x)
                            gather(currents, table, starts, offsets, sizes, seen, (column, channels, room))
                        if pools_currents:
                            is_last = y % side == side - 1 and x % side == side - 1
                            _keep_largest(currents, counts, added, y % side + x % side == 0, is_last, place)
                            if not is_last:
                                continue
                            place = output
                        if not is_plain:
                            _finish_currents(currents, settings, added[:0] if pools_currents else added, out, place)
                        if not len(out):
                            _fire(currents, counts, settings, not is_plain, neurons, place)
                if not len(out):
                    _hand_over(counts, counts_out, is_whole, output)


@inlined
def _keep_largest(tile: Array, largest: Array, added: Array, is_first: bool, is_last: bool, place: Place) -> None:
    """Move a pixel's currents into the largest of its square. After the last pixel, those move back."""
    for step in range(len(tile)):
        for lane in range(0, place.channels, LANES):
            keep_rolled()
            current = load(tile, step, lane)
            if len(added):
                current = current + load(added, step * place.pixels + place.pixel, place.channel + lane)
            if not is_first:
                current = where_above(load(largest, step, lane), current, load(largest, step, lane), current)
            store(tile, step, lane, current if is_last else zeros())
            store(largest, step, lane, zeros() if is_last else current)


@inlined
def _finish_currents(tile: Array, settings: Array, added: Array, out: Array, place: Place) -> None:
    for step in range(len(tile)):
        row = step * place.pixels + place.pixel
        for lane in range(0, place.channels, LANES):
            keep_rolled()
            at = place.channel + lane
            current = load(tile, step, lane) + load(settings, BIAS, at)
            if len(added):
                current = current + load(added, row, at)
            if len(settings) > SCALE:
                current = current * load(settings, SCALE, at) + load(settings, SHIFT, at)
            if len(out):
                store(out, row, at, current)
                current = zeros()
            store(tile, step, lane, current)


@inlined
def _fire(tile: Array, counts: Array, settings: Array, has_bias: bool, neurons: Neurons, place: Place) -> None:
    """Run the neurons on the currents, clear those, and add the spikes to the `counts`."""
    first_u, first_fired, last_u, last_fired, leaks, rule = neurons
    for lane in range(0, place.channels, LANES):
        keep_rolled()
        at = place.channel + lane
        bias = zeros() if has_bias else load(settings, BIAS, at)
        threshold = load(settings, THRESHOLD, at)
        leak = load(leaks, 0, at)
        u = load(first_u, place.pixel if len(first_u) > 1 else 0, at)
        if len(first_fired):
            fired = load(first_fired, place.pixel if len(first_fired) > 1 else 0, at)
            for step in range(len(counts)):
                keep_rolled()
                u = u + (load(tile, step, lane) + bias)
                spike = _signed_spike(u, fired, threshold)
                fired = fired + spike
                _count(tile, counts, step, lane, spike)
            if len(last_fired):
                store(last_fired, place.pixel, at, fired)
        elif rule[0] or rule[1] or rule[2]:
            u = _lif_steps(tile, counts, lane, u, bias, threshold, leak, rule)
        else:  # The usual case gets a loop without branches.
            u = _lif_steps(tile, counts, lane, u, bias, threshold, leak, (False, False, False))
        if len(last_u):
            store(last_u, place.pixel, at, u)


@inlined
def _lif_steps(tile: Array, counts: Array, lane: int, u: Any, bias: Any, threshold: Any, leak: Any, rule: Rule) -> Any:
    delay, to_zero, rounds = rule
    for step in range(len(counts)):
        keep_rolled()
        before = u
        kept = _leaked(u, leak) if rounds else leak * u
        if to_zero:
            u = where_above(u, threshold, ZERO, kept) + (load(tile, step, lane) + bias)
        else:
            u = kept + (load(tile, step, lane) + bias) - where_above(u, threshold, threshold, ZERO)
        _count(tile, counts, step, lane, where_above(before if delay else u, threshold, ONE, ZERO))
    return u


@inlined
def _hand_over(counts: Array, out: Array, is_seen: bool, place: Place) -> None:
    """Write the counts as bytes, and clear them."""
    for step in range(len(counts)):
        for lane in range(0, place.channels, LANES):
            keep_rolled()
            if is_seen:
                store(out, step * place.pixels + place.pixel, place.channel + lane, load(counts, step, lane))
            store(counts, step, lane, zeros())


@inlined
def _count(tile: Array, counts: Array, step: int, lane: int, spike: Any) -> None:
    store(tile, step, lane, zeros())
    store(counts, step, lane, load(counts, step, lane) + spike)


@jit
def _leaked(u: Any, leak: Any) -> Any:
    """As `neuron.lif.leaked`."""
    high = floor(u * (ONE / LEAK_UNIT)) * LEAK_UNIT
    return high * leak + floor(((u - high) * (leak * LEAK_UNIT) + LEAK_UNIT * HALF) * (ONE / LEAK_UNIT))


@jit
def _signed_spike(total: Any, count: Any, threshold: Any) -> Any:
    """A signed neuron's spike, once its total has taken this step's current."""
    down = where_above(count, ZERO, where_above(count * threshold, total, -ONE, ZERO), ZERO)
    return where_above(total, (count + ONE) * threshold, ONE, down)


@jit
def convolve_and_send(
    first: int,
    last: int,
    operands: Operands,
    settings: Array,
    shortcut: Array,
    floor: np.float32,
    timing: tuple[Array, Array, Array],
    totals: Array,
    spikes: Array,
) -> None:
    """The running total of the currents, a `shortcut`'s added, at least `floor`, and phase-coded neurons on that.

    `timing` is a timetable, and the weights of the input's and of the output's spikes. A row of the timetable is one
    step: which step of the total and the shortcut it reads, and which of `totals` and `spikes` it writes, or -1.
    """
    tasks, tile, geometry, source, weight, usable = operands
    timetable, spike_weights, levels = timing
    steps = geometry.steps
    height = geometry.out_height
    width = geometry.out_width
    pixels = geometry.images * height * width
    space = aligned_rows(1, weight.shape[1] * tile * (weight.itemsize > 1))
    currents = aligned_rows(steps, tile)
    own = aligned_rows(steps, 0)
    currents[:] = ZERO
    for first_line, last_line, first_tile, last_tile in tasks[first:last]:
        starts, offsets, sizes, top, room = events_for(source, geometry, first_line, last_line, usable)
        for channel in range(first_tile * tile, last_tile * tile, tile):
            table, column, channels = table_of(space, weight, channel, tile, usable)
            for pixel in range(first_line * width, last_line * width):
                line, x = divmod(pixel, width)
                seen = window(geometry, top, line // height, line % height, x)
                gather(currents, table, starts, offsets, sizes, seen, (column, channels, room))
                for lane in range(0, channels, LANES):
                    at = channel + lane
                    total = load(settings, BIAS, at)
                    for step in range(steps):
                        total = load(currents, step, lane) * spike_weights[step] + total
                        store(own, step, 0, total)
                        store(currents, step, lane, zeros())
                    reach = load(settings, RANGE, at)
                    sent = load(settings, CENTRE, at)
                    for step in range(len(timetable)):
                        value = load(own, timetable[step, OWN_STEP], 0)
                        if len(shortcut):
                            value = value + load(shortcut, timetable[step, SHORTCUT_STEP] * pixels + pixel, at)
                        value = where_above(floor, value, floor, value)
                        if timetable[step, TOTAL_STEP] >= 0:
                            store(totals, timetable[step, TOTAL_STEP] * pixels + pixel, at, value)
                        if timetable[step, SPIKE_STEP] >= 0:
                            level = reach * levels[timetable[step, SPIKE_STEP]]
                            trigger = level * HALF
                            spike = where_above(
                                value - sent, trigger, ONE, where_above(sent - value, trigger, -ONE, ZERO)
                            )
                            sent = sent + spike * level
                            store(spikes, timetable[step, SPIKE_STEP] * pixels + pixel, at, spike)


@jit
def weight_gradient(first: int, last: int, operands: Operands, grad: Array, out: Array, bias_out: Array) -> None:
    """Fill `out` [share, channel, weight] and `bias_out` [share, channel]; each range of lines has its own share."""
    tasks, tile, geometry, source, _, usable = operands
    steps = geometry.steps
    images = geometry.images
    height = geometry.out_height
    width = geometry.out_width
    shares, channels, weights = out.shape
    space = aligned_rows(1, weights * tile)
    grads = aligned_rows(steps, tile)
    for task in range(first, last):
        first_line, last_line, first_tile, last_tile = tasks[task]
        share = task * shares // len(tasks)
        starts, offsets, sizes, top, room = events_for(source, geometry, first_line, last_line, usable)
        for channel in range(first_tile * tile, last_tile * tile, tile):
            table = empty_table(space, weights, channel, tile, channels)
            table[:] = ZERO
            for pixel in range(first_line * width, last_line * width):
                for lane in range(0, table.shape[1], LANES):
                    total = zeros()
                    for step in range(steps):
                        value = load(grad, step * images * height * width + pixel, channel + lane)
                        store(grads, step, lane, value)
                        total = total + value
                    store(bias_out, share, channel + lane, load(bias_out, share, channel + lane) + total)
                line, x = divmod(pixel, width)
                seen = window(geometry, top, line // height, line % height, x)
                scatter(grads, table, starts, offsets, sizes, seen, (0, table.shape[1], room))
            transpose(table, weights, min(tile, channels - channel), out[share, channel:])
