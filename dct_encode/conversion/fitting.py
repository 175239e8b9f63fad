"""Fit one layer of integrate-and-fire neurons to the ANN's activations, channel by channel."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..neuron import LIF, Neuron, SignedIF

# Channels seen active less often than this, or than twice the steps, would fit noise alone. They keep a
# cautious threshold and start at half of it, and share one head start and gain.
LEAST_ACTIVE = 24
STRIDES = (1.0, 1.0, 0.5, 0.5, 0.25)


Style = Literal["negative", "anytime", "signed", "zero"]
"""IF neurons with a negative initial potential; with half the threshold; signed ones; or ones that reset to zero."""


def neurons(style: Style, threshold: Tensor, initial: Tensor) -> Neuron:
    """The neurons of a style."""
    if style == "signed":
        return SignedIF(threshold, initial)
    return LIF(threshold, leak=1, initial=initial, reset="zero" if style == "zero" else "subtract")


class Fit(NamedTuple):
    """Per channel: a neuron's settings, what to add to its current, and what its rate is worth in the ANN."""

    threshold: Tensor
    initial: Tensor
    shift: Tensor
    gain: Tensor


def fit_neurons(currents: Tensor, wanted: Tensor, ceiling: float | None, style: Style) -> Fit:
    """Search for the least squared error, simulating the real spike trains.

    `currents` is [T, K, C], and `wanted` [K, C] is the ANN's input to its ReLU at the same K places.
    """
    steps = len(currents)
    target = wanted.clamp(0, ceiling)
    alone = (target > 0).sum(0) >= max(LEAST_ACTIVE, 2 * steps)
    cautious = _cautious_threshold(wanted, steps).clamp(max=ceiling or math.inf)
    drift = wanted.mean(0) - currents.mean((0, 1))

    layer = neurons(style, torch.ones(()), torch.zeros(()))  # Made once, as checking its values would stall a GPU.

    def pooled(values: Tensor) -> Tensor:
        return torch.where(alone, values, values[~alone].sum() if values.is_cpu else (values * ~alone).sum())

    # Searching the total head start in spikes apart from `initial` keeps the two nearly independent:
    # one sets the count, and the other how long a neuron integrates before it first fires.
    def simulate(threshold: Tensor, head_start: Tensor, initial: Tensor) -> tuple[Tensor, Fit]:
        shift = drift + (head_start - initial) * threshold / steps
        layer.threshold = threshold
        layer.initial = initial
        rate = layer(currents + shift).mean(0)
        overlap = pooled((rate * target).sum(0) / threshold)
        gain = threshold * torch.where(overlap > 0, overlap / pooled(rate.square().sum(0)), 1)
        return pooled(((rate * gain - target) / cautious).square().sum(0)), Fit(threshold, initial, shift, gain)

    # A negative initial potential keeps early noise from firing a spike that cannot be undone.
    half = torch.full_like(drift, 0.5)
    may_wait = alone & (style == "negative")
    patient = half * (style != "zero") - may_wait * min(1, steps / 12)
    best = torch.stack([torch.where(alone, _rounding_threshold(target, steps), cautious), half, patient])
    least, _ = simulate(*best)
    for stride in STRIDES:
        sizes = (0.2 * best[0] * alone, 0.5 * half, half * may_wait)
        for parameter, size in enumerate(sizes if style == "negative" else sizes[:2]):
            for move in (stride * size, -stride * size):
                trial = best.clone()
                trial[parameter] += move
                trial[2].clamp_(max=1)
                if not (trial.is_cpu and trial.equal(best)):
                    error, _ = simulate(*trial)
                    best = torch.where(error < least, trial, best)
                    least = torch.minimum(error, least)
    return simulate(*best)[1]


def _rounding_threshold(target: Tensor, steps: int) -> Tensor:
    """The threshold that would be best if currents were steady, which makes a neuron a rounding ReLU."""

    def error(top: Tensor) -> Tensor:
        return ((target * (steps / top)).round().clamp(max=steps) * (top / steps) - target).square().sum(0)

    candidates = target.amax(0) * torch.linspace(0.2, 1, 17, device=target.device)[:, None]
    return candidates.gather(0, torch.stack([error(top) for top in candidates]).argmin(0, keepdim=True))[0]


def _cautious_threshold(wanted: Tensor, steps: int) -> Tensor:
    """A threshold with room for values beyond a small sample. More steps can afford more room."""
    deviation = wanted.std(0, correction=0)
    tail = wanted.mean(0) + (math.sqrt(2 * math.log(steps)) + 0.7) * deviation
    threshold = torch.stack([tail, 1.2 * wanted.amax(0), deviation]).amax(0)
    return torch.where(threshold > 0, threshold, 1)
