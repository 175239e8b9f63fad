"""The encoder's loops. A unit of work is one tile of one image plane."""

import numpy as np

from ..runtime import TILE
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
