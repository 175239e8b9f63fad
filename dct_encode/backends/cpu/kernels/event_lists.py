"""Find a channels-last input's non-zero values, and list them as events in the order [image, y, step, x, channel].

`starts` holds each pixel's first event, so the events under one line of a kernel lie together. An event's offset plus
its window's base is a row of the transposed weights.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .geometry import Geometry
from .jit import inlined, jit
from .listing_lanes import BLOCK, CAN_COMPRESS, append_lanes, count_bits, lowest_bit, nonzero_bits
from .runtime import LANES

Array = NDArray[Any]
Source = tuple[Array, Array, np.float32]
"""The flat input as float32 or else as int8, and its scale."""
Events = tuple[Array, Array, Array, int]
"""Starts, offsets, sizes, and the first line of the input that they cover."""

ALL_BITS = np.uint64(2**BLOCK - 1)
SAMPLED_BLOCKS = 128
GOLDEN = 0.6180339887  # Spreads samples evenly, in step with no image size.


@inlined
def _bits(x: Array, start: int, stop: int) -> Any:
    """`nonzero_bits` for the values from `start` on that lie before `stop`. x must hold at least BLOCK values."""
    first = min(start, len(x) - BLOCK)
    bits = np.uint64(nonzero_bits(x, first)) >> np.uint64(start - first)
    return np.int64(bits & (ALL_BITS >> np.uint64(max(0, start + BLOCK - stop))))


@jit
def density(x: Array) -> float:
    """The share of non-zero values, from a sample."""
    if len(x) < BLOCK:
        return np.count_nonzero(x) / len(x)
    found = seen = 0
    for sample in range(SAMPLED_BLOCKS):
        start = int(sample * GOLDEN % 1 * len(x))
        found += count_bits(_bits(x, start, len(x)))
        seen += min(BLOCK, len(x) - start)
    return found / seen


@jit
def events_for(source: Source, geometry: Geometry, first: int, last: int) -> Events:
    """The events that the output's lines from `first` to before `last` see; lines are counted over all images."""
    floats, counts, scale = source
    height = geometry.in_height
    out_height = geometry.out_height
    tall = geometry.kernel_height
    stride = geometry.stride_y
    padding = geometry.padding_y
    top = first // out_height * height + min(max(first % out_height * stride - padding, 0), height)
    bottom = (last - 1) // out_height * height + min(max((last - 1) % out_height * stride - padding + tall, 0), height)
    if len(floats):
        return _listed(floats, scale, geometry, top, bottom)
    return _listed(counts, scale, geometry, top, bottom)


@jit
def _listed(x: Array, scale: np.float32, geometry: Geometry, top: int, bottom: int) -> Events:
    steps = geometry.steps
    images = geometry.images
    height = geometry.in_height
    width = geometry.in_width
    channels = geometry.in_channels
    length = width * channels
    if len(x) < BLOCK:
        x = np.concatenate((x, np.zeros(BLOCK, x.dtype)))
    total = 0
    for step in range(steps):
        stop = (step * images * height + bottom) * length
        for block in range(stop - (bottom - top) * length, stop, BLOCK):
            total += count_bits(_bits(x, block, stop))
    starts = np.zeros((bottom - top) * steps * width + 1, np.uint32)
    offsets = np.empty(total + BLOCK + LANES, np.uint32)  # With room for what the last block writes beyond them.
    sizes = np.empty(total + BLOCK + LANES, np.float32)
    rows = geometry.channel_rows
    event = 0
    for line in range(top, bottom):
        for step in range(steps):
            for column in range(width):
                pixel = ((step * images * height + line) * width + column) * channels
                for channel in range(0, channels, BLOCK):
                    start = pixel + channel
                    bits = _bits(x, start, pixel + channels)
                    offset = column * geometry.tap_rows + channel * rows
                    if CAN_COMPRESS and start + BLOCK <= len(x):
                        for lane in range(0, min(BLOCK, channels - channel), LANES):
                            some = bits >> lane & (1 << LANES) - 1
                            append_lanes(
                                x, start + lane, some, scale, offset + lane * rows, rows, offsets, sizes, event
                            )
                            event += count_bits(some)
                    else:
                        while bits:
                            lane = lowest_bit(bits)
                            offsets[np.uint64(event)] = offset + lane * rows
                            sizes[np.uint64(event)] = x[np.uint64(start + lane)] * scale
                            event += 1
                            bits &= bits - 1
                    event = min(event, total)  # The bound holds even if another thread writes to the input.
                starts[((line - top) * steps + step) * width + column + 1] = event
    return starts, offsets[:event], sizes[:event], top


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
def take_back_carry(first: int, last: int, tile: int, x: Array, carry: np.float32) -> None:
    """`x[step] -= carry * x[step + 1]`, on a [step, value] array; a unit is a tile of values."""
    for unit in range(first, last):
        span = slice(unit * tile, min(unit * tile + tile, x.shape[1]))
        for step in range(len(x) - 1):
            now = x[step, span]
            later = x[step + 1, span]
            for i in range(len(now)):
                now[i] -= carry * later[i]
