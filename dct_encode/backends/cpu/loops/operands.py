"""An event-driven layer's two operands: the list of its input's non-zero values, and the table of its weights.

Events are in the order [image, y, step, x, channel]. `starts` holds each pixel's first event, so those under one line
of a kernel lie together. An event's offset plus its window's base is its row in the table.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from ..runtime import LANES, Geometry
from .compiler import Array, inlined, jit
from .lanes import BLOCK, count_bits, lowest_bit, nonzero_bits, transpose_square
from .step_loops import ZERO

Source = tuple[Array, Array, np.float32, Array]
"""The flat channels-last input as float32 or else as int8, its scale, and an array with the dtype for its events."""

ALL_BITS = np.uint64(2**BLOCK - 1)
MAX_INTEGER_SIZE = 255  # Times an int8 weight, it fits in 16 bits.


class Events(NamedTuple):
    """Of a task's part of the input, from the line `top` on."""

    starts: Array
    offsets: Array
    sizes: Array
    top: int
    room: int  # How many of them can be summed in 16 bits.


@inlined
def _bits(x: Array, start: int, stop: int) -> Any:
    """`nonzero_bits` for the values from `start` on that lie before `stop`. x must hold at least BLOCK values."""
    first = min(start, len(x) - BLOCK)
    bits = np.uint64(nonzero_bits(x, first)) >> np.uint64(start - first)
    return np.int64(bits & (ALL_BITS >> np.uint64(max(0, start + BLOCK - stop))))


@jit
def events_for(source: Source, geometry: Geometry, first: int, last: int, usable: Array) -> Events:
    """Those that the output's lines from `first` to before `last` see; lines are counted over all images.

    `usable` is cleared if the events' dtype cannot hold one of them.
    """
    floats, counts, scale, like = source
    height = geometry.in_height
    first_image, first_y = divmod(first, geometry.out_height)
    last_image, last_y = divmod(last - 1, geometry.out_height)
    top = first_image * height + min(max(first_y * geometry.stride_y - geometry.padding_y, 0), height)
    bottom = last_y * geometry.stride_y - geometry.padding_y + geometry.kernel_height
    bottom = last_image * height + min(max(bottom, 0), height)
    if len(floats):
        return _listed(floats, scale, like, geometry, top, bottom, usable)
    return _listed(counts, scale, like, geometry, top, bottom, usable)


@jit
def _listed(x: Array, scale: Any, like: Array, geometry: Geometry, top: int, bottom: int, usable: Array) -> Events:
    steps = geometry.steps
    width = geometry.in_width
    channels = geometry.in_channels
    lines = geometry.images * geometry.in_height
    length = width * channels
    total = 0
    for step in range(steps):
        stop = (step * lines + bottom) * length
        for block in range(stop - (bottom - top) * length, stop, BLOCK):
            total += count_bits(_bits(x, block, stop))
    starts = np.zeros((bottom - top) * steps * width + 1, np.uint32)
    offsets = np.empty(total + BLOCK, np.uint32)  # With room for what the last block writes beyond them.
    sizes = np.empty(total + BLOCK, like.dtype)
    event = 0
    is_exact = True
    for line in range(top, bottom if total else top):
        for step in range(steps):
            for column in range(width):
                pixel = ((step * lines + line) * width + column) * channels
                for channel in range(0, channels, BLOCK):
                    bits = _bits(x, pixel + channel, pixel + channels)
                    while bits:
                        found = channel + lowest_bit(bits)
                        size = x[np.uint64(pixel + found)] * scale
                        offsets[np.uint64(event)] = column * geometry.tap_rows + found * geometry.channel_rows
                        sizes[np.uint64(event)] = size
                        is_exact &= sizes[np.uint64(event)] == size
                        event += 1
                        bits &= bits - 1
                    event = min(event, total)  # The bound holds even if another thread writes to the input.
                starts[((line - top) * steps + step) * width + column + 1] = event
    largest = np.int32(1)
    for index in range(event if like.itemsize == 2 else 0):
        largest = max(largest, abs(np.int32(sizes[index])))
    if not is_exact or largest > MAX_INTEGER_SIZE:
        usable[0] = False
    return Events(starts, offsets, sizes, top, max(1, MAX_INTEGER_SIZE // int(largest)))


@inlined
def window(geometry: Geometry, first_line: int, image: int, y: int, x: int) -> tuple[int, ...]:
    """What an output sees: a first pixel, pixels, lines, steps, the input's width, and a base with its step a line."""
    steps = geometry.steps
    height = geometry.in_height
    width = geometry.in_width
    wide = geometry.kernel_width
    tap = geometry.tap_rows
    top = y * geometry.stride_y - geometry.padding_y
    left = x * geometry.stride_x - geometry.padding_x
    first_y = max(top, 0)
    first_x = min(max(left, 0), width)
    first = (image * height + first_y - first_line) * steps * width + first_x
    span = max(min(left + wide, width) - first_x, 0)
    lines = min(top + geometry.kernel_height, height) - first_y
    return first, span, lines, steps, width, ((first_y - top) * wide - left) * tap, wide * tap


@jit
def aligned_rows(rows: int, length: int) -> Array:
    """Rows aligned to cache lines, and one line longer so that they do not share cache sets."""
    space = np.empty(rows * (length + LANES) + LANES, np.float32)
    skipped = -np.intp(space.ctypes.data // 4) % LANES
    return space[skipped : skipped + rows * (length + LANES)].reshape(rows, length + LANES)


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


def table_of(space: Array, weight: Array, channel: int, tile: int, usable: Array) -> tuple[Array, int, int]:
    """The table for the tile of outputs from `channel` on, with the tile's first column in it and its width.

    Float weights [outputs, inputs] are transposed into `space` at each call, so that no copy can go stale. `usable` is
    cleared if one is not finite. int8 weights are stored as the table itself.
    """
    raise NotImplementedError  # Only compiled code calls it, and gets one of the two below.


@overload(table_of, strict=False)
def _(space: Any, weight: Any, channel: Any, tile: Any, usable: Any) -> Any:
    def of_integers(space: Any, weight: Any, channel: Any, tile: Any, usable: Any) -> Any:
        return weight, channel, min(tile, weight.shape[1] - channel)

    def of_floats(space: Any, weight: Any, channel: Any, tile: Any, usable: Any) -> Any:
        table = empty_table(space, weight.shape[1], channel, tile, len(weight))
        if not transpose(weight[channel:], min(tile, len(weight) - channel), weight.shape[1], table):
            usable[0] = False
        return table, 0, table.shape[1]

    return of_integers if weight.dtype == types.int8 else of_floats
