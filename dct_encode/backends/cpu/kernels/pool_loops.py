"""Max pooling on channels-last arrays [step * image * y * x, channel]."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .geometry import Geometry
from .jit import jit
from .lanes import load, store, where_above, zeros
from .runtime import LANES

Array = NDArray[Any]
LOWEST = np.float32(-np.inf)


@jit
def _largest(x: Array, first_row: int, at: int, geometry: Geometry, y: int, column: int) -> Any:
    """Of one output's window, in the image that starts at `first_row`. A NaN stays, as in torch."""
    top = y * geometry.stride_y - geometry.padding_y
    left = column * geometry.stride_x - geometry.padding_x
    largest = zeros() + LOWEST
    spoilt = zeros()
    for down in range(max(top, 0), min(top + geometry.kernel_height, geometry.in_height)):
        for right in range(max(left, 0), min(left + geometry.kernel_width, geometry.in_width)):
            value = load(x, first_row + down * geometry.in_width + right, at)
            largest = where_above(value, largest, value, largest)
            spoilt = where_above(value, LOWEST, spoilt, value)
    return largest + spoilt


@jit
def of_values(first: int, last: int, geometry: Geometry, x: Array, out: Array) -> None:
    """Plain max pooling. Here a unit is one line of the output."""
    for line in range(first, last):
        image, y = divmod(line, geometry.out_height)
        for column in range(geometry.out_width):
            for at in range(0, x.shape[1], LANES):
                largest = _largest(x, image * geometry.in_height * geometry.in_width, at, geometry, y, column)
                store(out, line * geometry.out_width + column, at, largest)


@jit
def of_rates(
    first: int, last: int, geometry: Geometry, x: Array, gains: Array, totals: Array, leaders: Array, out: Array
) -> None:
    """`RateMaxPool` on x times its channels' `gains`, advancing the state. A unit is one image's group of lanes."""
    inputs = geometry.in_height * geometry.in_width
    outputs = geometry.out_height * geometry.out_width
    for unit in range(first, last):
        image, group = divmod(unit, x.shape[1] // LANES)
        at = group * LANES
        gain = load(gains, 0, at)
        for step in range(geometry.steps):
            frame = step * geometry.images + image
            for pixel in range(inputs):
                row = image * inputs + pixel
                store(totals, row, at, load(totals, row, at) + load(x, frame * inputs + pixel, at) * gain)
            for y in range(geometry.out_height):
                for column in range(geometry.out_width):
                    pixel = y * geometry.out_width + column
                    largest = _largest(totals, image * inputs, at, geometry, y, column)
                    store(out, frame * outputs + pixel, at, largest - load(leaders, image * outputs + pixel, at))
                    store(leaders, image * outputs + pixel, at, largest)
