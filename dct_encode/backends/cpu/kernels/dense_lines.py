"""The operands of a dense layer, for input on which finding the events would cost more than it saves.

The input is copied with its padding, in the order [image, y, step, x, channel], so that each line of a kernel meets
one run of words. The steps are rounded up to an even number.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .dense_lanes import WORD
from .event_lists import Source
from .geometry import Geometry
from .jit import inlined, jit
from .runtime import INTEGER_LANES

Array = NDArray[Any]

# The instruction takes one operand unsigned, so this is added to each count, and its products are taken off again.
BYTE_ZERO = 32
LARGEST_BYTE = 127


@jit
def even_steps(geometry: Geometry) -> int:
    """The rows that a tile of currents needs."""
    return geometry.steps + geometry.steps % 2


@jit
def _padded_line(geometry: Geometry, line: int) -> int:
    """The first that an output line sees. Both are counted over all images."""
    image, y = divmod(line, geometry.out_height)
    return image * (geometry.in_height + 2 * geometry.padding_y) + y * geometry.stride_y


@jit
def _line_length(geometry: Geometry) -> int:
    return (geometry.in_width + 2 * geometry.padding_x) * geometry.in_channels


@jit
def _words(geometry: Geometry, itemsize: int) -> int:
    """Under one line of the kernel."""
    return -(-geometry.kernel_width * geometry.in_channels * itemsize // WORD)


@jit
def lines_for(
    source: Source, geometry: Geometry, first: int, last: int, like: Array, usable: Array
) -> tuple[Array, int]:
    """What the output's lines from `first` to before `last` see, in the dtype of `like`, and the first padded line.

    `usable` is cleared if bytes cannot hold the input.
    """
    floats, counts, scale = source
    top = _padded_line(geometry, first)
    bottom = _padded_line(geometry, last - 1) + geometry.kernel_height
    steps = even_steps(geometry)
    length = geometry.in_width * geometry.in_channels
    lines = np.full(
        (bottom - top) * steps * _line_length(geometry) + WORD, BYTE_ZERO * (like.itemsize == 1), like.dtype
    )
    for line in range(top, bottom):
        image, y = divmod(line, geometry.in_height + 2 * geometry.padding_y)
        y -= geometry.padding_y
        for step in range(geometry.steps if 0 <= y < geometry.in_height else 0):
            start = ((step * geometry.images + image) * geometry.in_height + y) * length
            place = ((line - top) * steps + step) * _line_length(geometry) + geometry.padding_x * geometry.in_channels
            target = lines[place : place + length]
            if not (_copy(floats[start:], scale, target) if len(floats) else _copy(counts[start:], scale, target)):
                usable[0] = False
    return lines, top


@inlined
def _copy(values: Array, scale: np.float32, target: Array) -> bool:
    """Returns whether they fit."""
    if target.itemsize == WORD:
        for i in range(len(target)):
            target[i] = values[i] * scale
        return True
    fits = True
    if values.itemsize == 1 and scale == 1:
        for i in range(len(target)):
            target[i] = np.int8(values[i]) + BYTE_ZERO
            fits &= target[i] >= 0
        return fits
    for i in range(len(target)):
        value = values[i] * scale
        whole = np.int32(min(max(value, np.float32(-BYTE_ZERO)), np.float32(LARGEST_BYTE - BYTE_ZERO)))
        target[i] = whole + BYTE_ZERO
        fits &= np.float32(whole) == value
    return fits


@inlined
def patch(geometry: Geometry, top: int, itemsize: int, image: int, y: int, x: int) -> tuple[int, ...]:
    """What an output sees: its first value, the steps, the length of a line, and the kernel's lines and their words."""
    steps = even_steps(geometry)
    line = image * (geometry.in_height + 2 * geometry.padding_y) + y * geometry.stride_y - top
    first = line * steps * _line_length(geometry) + x * geometry.stride_x * geometry.in_channels
    return first, steps, _line_length(geometry), geometry.kernel_height, _words(geometry, itemsize)


@jit
def word_table(space: Array, weight: Array, geometry: Geometry, channel: int, tile: int) -> Array:
    """A tile of int8 weights [inputs, outputs] in `space`, with those of four inputs together in each word."""
    count = min(tile, weight.shape[1] - channel)
    width = -(-count // INTEGER_LANES) * INTEGER_LANES
    words = _words(geometry, 1)
    inputs = len(weight) // geometry.kernel_height
    rows = geometry.kernel_height * words + 1
    table = space[0].view(np.int32)[: rows * width].reshape(rows, width)
    table[:] = 0
    initial = table[-1]
    for line in range(geometry.kernel_height):
        for index in range(inputs):
            source = weight[line * inputs + index, channel:]
            target = table[line * words + index // WORD]
            shift = 8 * (index % WORD)
            for column in range(count):
                target[column] |= np.uint8(source[column]) << shift
                initial[column] -= source[column] * BYTE_ZERO
    return space[0].view(np.int8)[: WORD * rows * width].reshape(WORD * rows, width)
