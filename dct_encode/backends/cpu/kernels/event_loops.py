"""Convolutions that visit only the non-zero inputs, on channels-last arrays. A linear layer is one on a single pixel.

A task is a range of output lines and a range of tiles of output channels. It lists the events that it needs, so they
stay in its own core's cache. It also transposes each tile's weights anew: that costs little more than fetching them,
and leaves no copy that could go stale. Each pixel goes through all its steps at once, since the same inputs tend to
fire again and their weights are then at hand.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .dense_lines import even_steps
from .event_lanes import scatter
from .event_lists import Source, events_for, window
from .geometry import Geometry
from .jit import jit
from .lanes import flush, load, store, stream, where_above, zeros
from .lif_loops import ONE, ZERO, aligned_rows
from .pixel_neurons import BIAS, THRESHOLD, Dynamics, Place, add_shortcut, fetch_steps, fire, hand_over, keep_currents
from .runtime import LANES
from .weight_tables import add_currents, empty_table, inputs_for, table_of, table_space, transpose

Array = NDArray[Any]

RANGE = THRESHOLD
HALF = np.float32(0.5)
OWN_STEP, SHORTCUT_STEP, TOTAL_STEP, SPIKE_STEP = range(4)  # The columns of a phase-coded layer's timetable.


@jit
def convolve(
    first: int,
    last: int,
    tasks: Array,
    tile: int,
    geometry: Geometry,
    source: Source,
    weight: Array,
    settings: Array,
    out: Array,
    past_cache: bool,
    carry: np.float32,
    usable: Array,
) -> None:
    """Fill `out` [step * image * y * x, channel] with currents, or clear `usable` if torch must compute them.

    Each step's current also gets `carry` times that of the next step.
    """
    steps = geometry.steps
    images = geometry.images
    height = geometry.out_height
    width = geometry.out_width
    space = table_space(weight, geometry, tile)
    currents = aligned_rows(even_steps(geometry), tile)
    currents[:] = ZERO
    for first_line, last_line, first_tile, last_tile in tasks[first:last]:
        inputs = inputs_for(source, geometry, first_line, last_line, weight, usable)
        for channel in range(first_tile * tile, last_tile * tile, tile):
            table = table_of(space, weight, geometry, channel, tile, usable)
            for pixel in range(first_line * width, last_line * width):
                line, x = divmod(pixel, width)
                add_currents(currents, table, inputs, geometry, line // height, line % height, x)
                for lane in range(0, table.shape[1], LANES):
                    bias = load(settings, BIAS, channel + lane)
                    current = zeros()
                    for step in range(steps - 1, -1, -1):
                        row = step * images * height * width + pixel
                        own = load(currents, step, lane) + bias
                        current = own + carry * current if carry else own
                        if past_cache:
                            stream(out, row, channel + lane, current)
                        else:
                            store(out, row, channel + lane, current)
                        store(currents, step, lane, zeros())
    flush()


@jit
def convolve_and_fire(
    first: int,
    last: int,
    tasks: Array,
    tile: int,
    geometry: Geometry,
    source: Source,
    weight: Array,
    settings: Array,
    shortcut: tuple[Array, Array],
    initial: tuple[Array, Array],
    dynamics: Dynamics,
    side: int,
    out: Array,
    currents_out: Array,
    final: tuple[Array, Array],
    usable: Array,
) -> None:
    """`convolve`, neurons, and a count of their spikes over squares of `side`; a task's lines are bands of squares.

    The `shortcut` is float32 or else int8, laid out as the currents are, or empty. A state is a LIF's membrane and an
    empty array, or a signed neuron's total and spike count. `initial` has one row or, like `final`, one for each
    pixel. Pixels beyond the last whole square fire unseen. `currents_out` gets the currents too, unless it is empty.
    """
    shortcut_floats, shortcut_bytes = shortcut
    has_shortcut = len(shortcut_floats) + len(shortcut_bytes) > 0
    steps = geometry.steps
    images = geometry.images
    height = geometry.out_height
    width = geometry.out_width
    space = table_space(weight, geometry, tile)
    currents = aligned_rows(even_steps(geometry), tile)
    counts = aligned_rows(steps, tile)
    bands = -(-height // side)
    squares = -(-width // side)
    out_height = height // side
    out_width = width // side
    pixels = images * height * width
    outputs = images * out_height * out_width
    counts[:] = ZERO
    currents[:] = ZERO
    for first_band, last_band, first_tile, last_tile in tasks[first:last]:
        first_line = first_band // bands * height + first_band % bands * side
        last_line = last_band // bands * height + last_band % bands * side
        inputs = inputs_for(source, geometry, first_line, last_line, weight, usable)
        for channel in range(first_tile * tile, last_tile * tile, tile):
            table = table_of(space, weight, geometry, channel, tile, usable)
            for index in range(first_band * squares, last_band * squares):
                image = index // squares // bands
                band = index // squares % bands
                square = index % squares
                for y in range(band * side, min(band * side + side, height)):
                    for x in range(square * side, min(square * side + side, width)):
                        place = Place((image * height + y) * width + x, pixels, channel, table.shape[1])
                        fetch_steps(shortcut_floats, place)
                        fetch_steps(shortcut_bytes, place)
                        add_currents(currents, table, inputs, geometry, image, y, x)
                        if len(shortcut_floats):
                            add_shortcut(currents, shortcut_floats, settings, place)
                        elif len(shortcut_bytes):
                            add_shortcut(currents, shortcut_bytes, settings, place)
                        if len(currents_out):
                            keep_currents(currents, currents_out, settings, place)
                        fire(currents, counts, settings, has_shortcut, initial, final, dynamics, place)
                is_whole = band < out_height and square < out_width
                output = (image * out_height + band) * out_width + square
                hand_over(counts, out, is_whole, Place(output, outputs, channel, table.shape[1]))


@jit
def convolve_and_send(
    first: int,
    last: int,
    tasks: Array,
    tile: int,
    geometry: Geometry,
    source: Source,
    weight: Array,
    settings: Array,
    centre: Array,
    worths: Array,
    shortcut: Array,
    floor: np.float32,
    timetable: Array,
    levels: Array,
    totals: Array,
    spikes: Array,
    usable: Array,
) -> None:
    """`convolve`, its running total, a `shortcut`'s added, at least `floor`, and phase-coded neurons that send that.

    A row of the `timetable` is one step: which step of the own total and of the shortcut it reads, and which of
    `totals` and of `spikes` it writes, or -1. `worths` are those of the input's steps, and `levels` of the spikes'.
    """
    steps = geometry.steps
    height = geometry.out_height
    width = geometry.out_width
    pixels = geometry.images * height * width
    space = table_space(weight, geometry, tile)
    currents = aligned_rows(even_steps(geometry), tile)
    own = aligned_rows(steps, 0)
    currents[:] = ZERO
    for first_line, last_line, first_tile, last_tile in tasks[first:last]:
        inputs = inputs_for(source, geometry, first_line, last_line, weight, usable)
        for channel in range(first_tile * tile, last_tile * tile, tile):
            table = table_of(space, weight, geometry, channel, tile, usable)
            for pixel in range(first_line * width, last_line * width):
                line, x = divmod(pixel, width)
                fetch_steps(shortcut, Place(pixel, pixels, channel, table.shape[1]))
                fetch_steps(totals, Place(pixel, pixels, channel, table.shape[1]))
                add_currents(currents, table, inputs, geometry, line // height, line % height, x)
                for lane in range(0, table.shape[1], LANES):
                    at = channel + lane
                    total = load(settings, BIAS, at)
                    for step in range(steps):
                        total = load(currents, step, lane) * worths[step] + total
                        store(own, step, 0, total)
                        store(currents, step, lane, zeros())
                    reach = load(settings, RANGE, at)
                    sent = load(centre, 0, at)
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
def weight_gradient(
    first: int,
    last: int,
    tasks: Array,
    tile: int,
    geometry: Geometry,
    source: Source,
    grad: Array,
    out: Array,
    bias_out: Array,
) -> None:
    """Fill `out` [share, channel, weight] and `bias_out` [share, channel]; each range of lines has its own share."""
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
        starts, offsets, sizes, top = events_for(source, geometry, first_line, last_line)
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
                scatter(grads, table, starts, offsets, sizes, window(geometry, top, line // height, line % height, x))
            transpose(table, weights, min(tile, channels - channel), out[share, channel:])
