"""Find a channels-last input's non-zero values, and list them as events in the order [image, y, step, x, channel].

`starts` holds each pixel's first event, so the events under one line of a kernel lie together. An event's offset plus
its window's base is a row of the transposed weights.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .event_lanes import BLOCK, count_bits, lowest_bit, nonzero_bits
from .geometry import Geometry
from .jit import jit

Array = NDArray[Any]
Source = tuple[Array, Array, np.float32, Array]
"""The flat input as float32 or else as int8, its scale, and the offset and the x of each place in one of its lines."""
Events = tuple[Array, Array, Array, int]
"""Starts, offsets, sizes, and the first line of the input that they cover."""

SAMPLED_BLOCKS = 128
GOLDEN = 0.6180339887  # Spreads samples evenly, in step with no image size.


@jit
def _bits(x: Array, start: int, stop: int) -> int:
    """`nonzero_bits` for the values from `start` on that lie before `stop`."""
    if start + BLOCK <= len(x):
        bits = nonzero_bits(x, start)
        return bits if start + BLOCK <= stop else bits & ((1 << (stop - start)) - 1)
    bits = 0
    for index in range(start, stop):
        bits |= np.int64(x[index] != 0) << (index - start)
    return bits


@jit
def density(x: Array) -> float:
    """The share of non-zero values, from a sample."""
    found = seen = 0
    for sample in range(SAMPLED_BLOCKS):
        start = int(sample * GOLDEN % 1 * len(x))
        found += count_bits(_bits(x, start, len(x)))
        seen += min(BLOCK, len(x) - start)
    return found / seen


@jit
def events_for(source: Source, geometry: Geometry, first: int, last: int) -> Events:
    """The events that the output's lines from `first` to before `last` see; lines are counted over all images."""
    floats, counts, scale, places = source
    height = geometry.in_height
    out_height = geometry.out_height
    tall = geometry.kernel_height
    stride = geometry.stride_y
    padding = geometry.padding_y
    top = first // out_height * height + min(max(first % out_height * stride - padding, 0), height)
    bottom = (last - 1) // out_height * height + min(max((last - 1) % out_height * stride - padding + tall, 0), height)
    if len(floats):
        return _listed(floats, scale, places, geometry, top, bottom)
    return _listed(counts, scale, places, geometry, top, bottom)


@jit
def _listed(x: Array, scale: np.float32, places: Array, geometry: Geometry, top: int, bottom: int) -> Events:
    steps = geometry.steps
    images = geometry.images
    height = geometry.in_height
    width = geometry.in_width
    length = len(places)
    total = 0
    for step in range(steps):
        stop = (step * images * height + bottom) * length
        for block in range(stop - (bottom - top) * length, stop, BLOCK):
            total += count_bits(_bits(x, block, stop))
    starts = np.zeros((bottom - top) * steps * width + 1, np.uint32)
    offsets = np.empty(total, np.uint32)
    sizes = np.empty(total, np.float32)
    event = np.uint64(0)
    for line in range(top, bottom):
        for step in range(steps):
            start = (step * images * height + line) * length
            after = ((line - top) * steps + step) * width + 1
            for block in range(0, length, BLOCK):
                bits = _bits(x, start + block, start + length)
                while bits and event < total:  # The bound holds even if another thread writes to the input.
                    place = np.uint64(block + lowest_bit(bits))
                    offsets[event] = places[place, 0]
                    sizes[event] = x[np.uint64(start) + place] * scale
                    event += np.uint64(1)
                    starts[np.uint64(after) + places[place, 1]] = event
                    bits &= bits - 1
    reached = np.uint32(0)
    for pixel in range(len(starts)):  # Silent pixels end where the one before does.
        reached = starts[pixel] = max(reached, starts[pixel])
    return starts, offsets, sizes, top


@jit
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
def take_back_carry(first: int, last: int, tile: int, x: Array, carry: np.float32) -> None:
    """`x[step] -= carry * x[step + 1]`, on a [step, value] array; a unit is a tile of values."""
    for unit in range(first, last):
        span = slice(unit * tile, min(unit * tile + tile, x.shape[1]))
        for step in range(len(x) - 1):
            now = x[step, span]
            later = x[step + 1, span]
            for i in range(len(now)):
                now[i] -= carry * later[i]
