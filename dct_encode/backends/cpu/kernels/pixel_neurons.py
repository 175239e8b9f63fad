"""What follows one pixel's currents in a fused layer. A `tile` and its `counts` are [step, channel]."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import inlined
from .lanes import keep_rolled, load, prefetch, store, where_above, zeros
from .lif_loops import ONE, ZERO, charge, signed_spike
from .runtime import LANES

Array = NDArray[Any]
State = tuple[Array, Array]
"""A LIF's membrane and an empty array, or a signed neuron's total and spike count."""
Dynamics = tuple[np.float32, bool, bool]
"""A LIF's leak, delay and reset to zero."""

# The rows of the channels' settings. A shortcut has a scale and a shift, and its sum another shift.
BIAS, THRESHOLD, SHORTCUT_SCALE, SHORTCUT_SHIFT, SUM_SHIFT = range(5)


class Place(NamedTuple):
    """Where a tile lies in an array [step * pixel, channel]."""

    pixel: int
    pixels: int  # In one step.
    channel: int
    channels: int  # Of the tile.


@inlined
def fetch_steps(x: Array, place: Place) -> None:
    """Have a pixel's values arrive while its currents are summed. The CPU would not foresee the jumps between steps."""
    row = place.pixel
    while row < len(x):
        for lane in range(0, place.channels, LANES):
            keep_rolled()
            prefetch(x, row, place.channel + lane)
        row += place.pixels


@inlined
def add_shortcut(tile: Array, shortcut: Array, settings: Array, place: Place) -> None:
    """Add the bias and the shortcut, in the order in which the layers would."""
    for step in range(len(shortcut) // place.pixels):
        for lane in range(0, place.channels, LANES):
            keep_rolled()
            at = place.channel + lane
            other = load(shortcut, step * place.pixels + place.pixel, at)
            other = other * load(settings, SHORTCUT_SCALE, at) + load(settings, SHORTCUT_SHIFT, at)
            own = load(tile, step, lane) + load(settings, BIAS, at)
            store(tile, step, lane, own + other + load(settings, SUM_SHIFT, at))


@inlined
def keep_currents(tile: Array, out: Array, settings: Array, place: Place) -> None:
    """Write them with their bias, for another reader."""
    for step in range(len(out) // place.pixels):
        for lane in range(0, place.channels, LANES):
            keep_rolled()
            at = place.channel + lane
            store(out, step * place.pixels + place.pixel, at, load(tile, step, lane) + load(settings, BIAS, at))


@inlined
def fire(
    tile: Array,
    counts: Array,
    settings: Array,
    has_bias: bool,
    initial: State,
    final: State,
    dynamics: Dynamics,
    place: Place,
) -> None:
    """Run the neurons on the currents, clear those, and add the spikes to the `counts`.

    `initial` has one row, or one for each pixel. `final` has one for each pixel, or none if nobody needs it.
    """
    first_u, first_fired = initial
    last_u, last_fired = final
    leak, delay, to_zero = dynamics
    for lane in range(0, place.channels, LANES):
        keep_rolled()
        at = place.channel + lane
        bias = zeros() if has_bias else load(settings, BIAS, at)
        threshold = load(settings, THRESHOLD, at)
        u = load(first_u, place.pixel if len(first_u) > 1 else 0, at)
        if len(first_fired):
            fired = load(first_fired, place.pixel if len(first_fired) > 1 else 0, at)
            for step in range(len(counts)):
                keep_rolled()
                u = u + (load(tile, step, lane) + bias)
                spike = signed_spike(u, fired, threshold)
                fired = fired + spike
                _count(tile, counts, step, lane, spike)
            if len(last_fired):
                store(last_fired, place.pixel, at, fired)
        elif delay or to_zero:
            u = _lif_steps(tile, counts, lane, u, bias, threshold, leak, delay, to_zero)
        else:  # The usual case gets a loop without branches.
            u = _lif_steps(tile, counts, lane, u, bias, threshold, leak, False, False)
        if len(last_u):
            store(last_u, place.pixel, at, u)


@inlined
def _lif_steps(
    tile: Array, counts: Array, lane: int, u: Any, bias: Any, threshold: Any, leak: Any, delay: bool, to_zero: bool
) -> Any:
    for step in range(len(counts)):
        keep_rolled()
        before = u
        u = charge(u, load(tile, step, lane) + bias, threshold, leak, to_zero)
        _count(tile, counts, step, lane, where_above(before if delay else u, threshold, ONE, ZERO))
    return u


@inlined
def _count(tile: Array, counts: Array, step: int, lane: int, spike: Any) -> None:
    store(tile, step, lane, zeros())
    store(counts, step, lane, load(counts, step, lane) + spike)


@inlined
def hand_over(counts: Array, out: Array, is_seen: bool, place: Place) -> None:
    """Write the counts as bytes, and clear them."""
    for step in range(len(counts)):
        for lane in range(0, place.channels, LANES):
            keep_rolled()
            if is_seen:
                store(out, step * place.pixels + place.pixel, place.channel + lane, load(counts, step, lane))
            store(counts, step, lane, zeros())
