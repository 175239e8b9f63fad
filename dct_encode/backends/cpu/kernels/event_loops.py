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

from .event_lanes import gather, scatter, transpose_square
from .event_lists import Source, events_for, window
from .geometry import Geometry
from .jit import jit
from .lanes import flush, load, store, stream, where_above, zeros
from .lif_loops import ONE, ZERO, aligned_rows, charge
from .runtime import LANES

Array = NDArray[Any]

BIAS, THRESHOLD = range(2)  # The rows of the channels' settings.


@jit
def _transpose(source: Array, rows: int, columns: int, target: Array) -> bool:
    """Copy the top left corner of `source` to `target`, transposed. Returns whether it is finite."""
    finite = True
    whole_rows = rows // LANES * LANES
    whole_columns = columns // LANES * LANES
    across = whole_columns // LANES
    down = whole_rows // LANES
    for outer in range(min(across, down)):  # The wide matrix is the one in memory, so follow its rows.
        for inner in range(max(across, down)):
            row, column = (outer * LANES, inner * LANES) if across >= down else (inner * LANES, outer * LANES)
            finite &= transpose_square(source, row, column, target, column, row)
    for row in range(rows):
        for column in range(whole_columns if row < whole_rows else 0, columns):
            target[column, row] = source[row, column]
            finite &= np.isfinite(source[row, column])
    return finite


@jit
def _table(space: Array, rows: int, channel: int, tile: int, channels: int) -> Array:
    """Room for the tile of the transposed weights that starts at `channel`; lanes beyond the last channel are 0."""
    width = min(tile, -(-(channels - channel) // LANES) * LANES)
    table = space[0, : rows * width].reshape(rows, width)
    if channel + width > channels:
        table[:] = ZERO
    return table


@jit
def _weights(space: Array, weight: Array, channel: int, tile: int, finite: Array) -> Array:
    table = _table(space, weight.shape[1], channel, tile, len(weight))
    if not _transpose(weight[channel:], min(tile, len(weight) - channel), weight.shape[1], table):
        finite[0] = False
    return table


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
    finite: Array,
) -> None:
    """Fill `out` [step * image * y * x, channel] with currents, or clear `finite` if the weights are not.

    Each step's current also gets `carry` times that of the next step.
    """
    steps = geometry.steps
    images = geometry.images
    height = geometry.out_height
    width = geometry.out_width
    space = aligned_rows(1, weight.shape[1] * tile)
    currents = aligned_rows(steps, tile)
    currents[:] = ZERO
    for first_line, last_line, first_tile, last_tile in tasks[first:last]:
        starts, offsets, sizes, top = events_for(source, geometry, first_line, last_line)
        for channel in range(first_tile * tile, last_tile * tile, tile):
            table = _weights(space, weight, channel, tile, finite)
            for pixel in range(first_line * width, last_line * width):
                line, x = divmod(pixel, width)
                gather(currents, table, starts, offsets, sizes, window(geometry, top, line // height, line % height, x))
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
    initial: Array,
    leak: np.float32,
    delay: bool,
    to_zero: bool,
    side: int,
    out: Array,
    final: Array,
    finite: Array,
) -> None:
    """`convolve`, LIF neurons, and a count of their spikes over squares of `side`; a task's lines are bands of squares.

    `initial` has one row or, like `final`, one for each pixel. Pixels beyond the last whole square fire unseen.
    """
    steps = geometry.steps
    images = geometry.images
    height = geometry.out_height
    width = geometry.out_width
    space = aligned_rows(1, weight.shape[1] * tile)
    currents = aligned_rows(steps, tile)
    counts = aligned_rows(steps, tile)
    bands = -(-height // side)
    squares = -(-width // side)
    out_height = height // side
    out_width = width // side
    currents[:] = ZERO
    for first_band, last_band, first_tile, last_tile in tasks[first:last]:
        first_line = first_band // bands * height + first_band % bands * side
        last_line = last_band // bands * height + last_band % bands * side
        starts, offsets, sizes, top = events_for(source, geometry, first_line, last_line)
        for channel in range(first_tile * tile, last_tile * tile, tile):
            table = _weights(space, weight, channel, tile, finite)
            for place in range(first_band * squares, last_band * squares):
                image = place // squares // bands
                band = place // squares % bands
                square = place % squares
                output = (image * out_height + band) * out_width + square
                seen = 0
                for y in range(band * side, min(band * side + side, height)):
                    for x in range(square * side, min(square * side + side, width)):
                        gather(currents, table, starts, offsets, sizes, window(geometry, top, image, y, x))
                        pixel = (image * height + y) * width + x
                        seen = seen + 1
                        for lane in range(0, table.shape[1], LANES):
                            at = channel + lane
                            bias = load(settings, BIAS, at)
                            threshold = load(settings, THRESHOLD, at)
                            u = load(initial, pixel if len(initial) > 1 else 0, at)
                            for step in range(steps):
                                current = load(currents, step, lane) + bias
                                before = u
                                u = charge(u, current, threshold, leak, to_zero)
                                store(currents, step, lane, zeros())
                                count = where_above(before if delay else u, threshold, ONE, ZERO)
                                if seen > 1:
                                    count = count + load(counts, step, lane)
                                if seen < side * side:
                                    store(counts, step, lane, count)
                                else:
                                    store(out, step * images * out_height * out_width + output, at, count)
                            store(final, pixel, at, u)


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
            table = _table(space, weights, channel, tile, channels)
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
            _transpose(table, weights, min(tile, channels - channel), out[share, channel:])
