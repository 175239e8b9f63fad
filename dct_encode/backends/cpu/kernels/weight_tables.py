"""A tile of a layer's weights as a table, with a row for each input, and its product with a task's input.

Float weights come as [outputs, inputs], and int8 weights as [inputs, outputs]. The last three functions serve both.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload
from numpy.typing import NDArray

from .dense_lanes import WORD, multiply
from .dense_lines import lines_for, patch, word_table
from .event_lanes import gather, transpose_square
from .event_lists import Source, events_for, window
from .geometry import Geometry
from .integer_lanes import gather_integers
from .jit import INLINED, inlined, jit
from .lif_loops import ZERO, aligned_rows
from .runtime import INTEGER_LANES, LANES

Array = NDArray[Any]
LARGEST_SUM = 2**15 - 1
LARGEST_WEIGHT = 128


class Inputs(NamedTuple):
    """A task's part of the input, from the line `top` on: its events or, in a dense layer, its padded `lines`."""

    top: int
    starts: Array
    offsets: Array
    sizes: Array
    room: int
    lines: Array


@jit
def transpose(source: Array, rows: int, columns: int, target: Array) -> bool:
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
def empty_table(space: Array, rows: int, channel: int, tile: int, channels: int) -> Array:
    """Room for the tile of the transposed weights that starts at `channel`; lanes beyond the last channel are 0."""
    width = min(tile, -(-(channels - channel) // LANES) * LANES)
    table = space[0, : rows * width].reshape(rows, width)
    if channel + width > channels:
        table[:] = ZERO
    return table


@jit
def _float_table(space: Array, weight: Array, geometry: Geometry, channel: int, tile: int, usable: Array) -> Array:
    table = empty_table(space, weight.shape[1], channel, tile, len(weight))
    if not transpose(weight[channel:], min(tile, len(weight) - channel), weight.shape[1], table):
        usable[0] = False
    return table


@jit
def _integer_table(space: Array, weight: Array, geometry: Geometry, channel: int, tile: int, usable: Array) -> Array:
    if geometry.is_dense:
        return word_table(space, weight, geometry, channel, tile)
    count = min(tile, weight.shape[1] - channel)
    width = -(-count // INTEGER_LANES) * INTEGER_LANES
    table = space[0].view(np.int8)[: len(weight) * width].reshape(len(weight), width)
    if count < width:
        table[:] = 0
    for row in range(len(weight)):
        source = weight[row, channel:]
        target = table[row]
        for column in range(count):
            target[column] = source[column]
    return table


@jit
def _whole_sizes(sizes: Array, usable: Array) -> tuple[Array, int]:
    """As int16, and how many of them can be summed in 16 bits. `usable` is cleared if they are not small and whole."""
    whole = np.empty(len(sizes), np.int16)
    largest = np.int32(1)
    misfits = 0
    for event in range(len(sizes)):
        size = np.int32(min(max(sizes[event], np.float32(-255)), np.float32(255)))
        whole[event] = size
        largest = max(largest, abs(size))
        misfits += np.float32(size) != sizes[event]
    if misfits:
        usable[0] = False
    return whole, max(1, LARGEST_SUM // (LARGEST_WEIGHT * int(largest)))


@jit
def table_space(weight: Array, geometry: Geometry, tile: int) -> Array:
    """Room for any tile's table."""
    rows = weight.shape[1] if weight.itemsize == WORD else len(weight) // WORD + geometry.kernel_height + 1
    return aligned_rows(1, rows * tile)


@jit
def inputs_for(source: Source, geometry: Geometry, first: int, last: int, weight: Array, usable: Array) -> Inputs:
    """What the output's lines from `first` to before `last` read; lines are counted over all images."""
    if geometry.is_dense:
        lines, top = lines_for(source, geometry, first, last, weight, usable)
        starts = offsets = np.empty(0, np.uint32)
        floats = np.empty(0, np.float32)
    else:
        starts, offsets, floats, top = events_for(source, geometry, first, last)
        lines = np.empty(0, weight.dtype)
    sizes, room = sizes_for(weight, floats, usable)
    return Inputs(top, starts, offsets, sizes, room, lines)


@inlined
def add_currents(tile: Array, table: Array, inputs: Inputs, geometry: Geometry, image: int, y: int, x: int) -> None:
    """Fill each step's row of `tile`, which must hold zeros, with one pixel's currents."""
    if geometry.is_dense:
        multiply(tile, table, inputs.lines, patch(geometry, inputs.top, table.itemsize, image, y, x))
    else:
        seen = window(geometry, inputs.top, image, y, x)
        add_events(tile, table, inputs.starts, inputs.offsets, inputs.sizes, seen, inputs.room)


def table_of(space: Array, weight: Array, geometry: Geometry, channel: int, tile: int, usable: Array) -> Array:
    """The tile that starts at `channel`, in `space`. `usable` is cleared if a weight is not finite."""
    raise NotImplementedError


def sizes_for(weight: Array, sizes: Array, usable: Array) -> tuple[Array, int]:
    """The events' sizes, and the `room` that `add_events` needs with them."""
    raise NotImplementedError


def add_events(tile: Array, table: Array, starts: Array, offsets: Array, sizes: Array, window: Any, room: int) -> None:
    """For each event in a window, add its size times its row of `table` to its step's row of `tile`."""
    raise NotImplementedError


# Those three exist only in compiled code, where Numba picks one of these by the weights' type.
@overload(table_of, strict=False)
def _(space: Any, weight: Any, geometry: Any, channel: Any, tile: Any, usable: Any) -> Any:
    build = _integer_table if weight.dtype == types.int8 else _float_table
    return lambda space, weight, geometry, channel, tile, usable: build(space, weight, geometry, channel, tile, usable)


@overload(sizes_for, strict=False)
def _(weight: Any, sizes: Any, usable: Any) -> Any:
    if weight.dtype == types.int8:
        return lambda weight, sizes, usable: _whole_sizes(sizes, usable)
    return lambda weight, sizes, usable: (sizes, 0)


@overload(add_events, strict=False, jit_options=INLINED)
def _(tile: Any, table: Any, starts: Any, offsets: Any, sizes: Any, window: Any, room: Any) -> Any:
    if table.dtype == types.int8:
        return lambda tile, table, starts, offsets, sizes, window, room: gather_integers(
            tile, table, starts, offsets, sizes, window, room
        )
    return lambda tile, table, starts, offsets, sizes, window, room: gather(tile, table, starts, offsets, sizes, window)
