"""The LIF's loops, on [step, sample, neuron] arrays. A unit of work is one tile of one sample."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .jit import jit

Array = NDArray[Any]
ZERO, ONE = np.float32(0), np.float32(1)


@jit
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):  # Numba's slice assignment is not vectorised.
        target[i] = source[i]


@jit
def _charge(before: np.float32, current: np.float32, threshold: np.float32, leak: np.float32) -> np.float32:
    return leak * before + current - (threshold if before > threshold else ZERO)


@jit
def _slope(ratio: np.float32, inverse_threshold: np.float32, gamma: np.float32) -> np.float32:
    return gamma * max(ONE - abs(ratio - ONE), ZERO) * inverse_threshold


@jit
def forward(
    first: int, last: int, tile: int, x: Array, initial: Array, thresholds: Array, leak: np.float32, delay: bool,
    spikes: Array, final: Array,
) -> None:  # fmt: skip
    """Fill `spikes` and the `final` membrane."""
    for unit in range(first, last):
        sample, index = divmod(unit, -(-x.shape[2] // tile))
        span = slice(index * tile, index * tile + tile)
        threshold, u = thresholds[span], final[sample, span]
        _copy(initial[sample, span], u)
        for step in range(len(x)):
            current, out = x[step, sample, span], spikes[step, sample, span]
            for i in range(len(u)):
                before = u[i]
                after = _charge(before, current[i], threshold[i], leak)
                u[i] = after
                out[i] = ONE if (before if delay else after) > threshold[i] else ZERO


@jit
def backward(
    first: int, last: int, tile: int, x: Array, initial: Array, thresholds: Array, leak: np.float32, delay: bool,
    gamma: np.float32, learn: bool, grad_spikes: Array, grad_x: Array, grad_state: Array, grad_parameters: Array,
) -> None:  # fmt: skip
    """Fill `grad_x`, and turn `grad_state` from the final membrane's gradient into the initial one's.

    With `learn`, add each neuron's threshold and leak gradient to `grad_parameters` [2, sample, neuron].
    Membranes are recomputed in cache, which is cheaper than storing them.
    """
    membranes = np.empty((len(x) + 1, min(tile, x.shape[2])), np.float32)
    for unit in range(first, last):
        sample, index = divmod(unit, -(-x.shape[2] // tile))
        span = slice(index * tile, index * tile + tile)
        threshold, grad_u = thresholds[span], grad_state[sample, span]
        count, inverse = len(threshold), ONE / threshold
        _copy(initial[sample, span], membranes[0])
        for step in range(len(x)):
            before, after, current = membranes[step], membranes[step + 1], x[step, sample, span]
            for i in range(count):
                after[i] = _charge(before[i], current[i], threshold[i], leak)

        row = sample if learn else 0
        grad_threshold, grad_leak = grad_parameters[0, row, span], grad_parameters[1, row, span]
        for step in range(len(x) - 1, -1, -1):
            before, after = membranes[step, :count], membranes[step + 1, :count]
            grad_spike, grad_current = grad_spikes[step, sample, span], grad_x[step, sample, span]
            # A delayed spike comes from the membrane before this step, so this step's current misses it.
            fired, direct = (before, ZERO) if delay else (after, ONE)
            if learn:
                for i in range(count):
                    ratio = fired[i] * inverse[i]
                    through_spike = grad_spike[i] * _slope(ratio, inverse[i], gamma)
                    grad = grad_u[i] + direct * through_spike
                    grad_leak[i] += grad * before[i]
                    grad_threshold[i] -= through_spike * ratio + (grad if before[i] > threshold[i] else ZERO)
            for i in range(count):
                through_spike = grad_spike[i] * _slope(fired[i] * inverse[i], inverse[i], gamma)
                grad = grad_u[i] + direct * through_spike
                grad_current[i] = grad
                grad_u[i] = leak * grad + (ONE - direct) * through_spike
