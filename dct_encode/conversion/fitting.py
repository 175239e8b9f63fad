"""Fit one layer of integrate-and-fire neurons to the ANN's activations, channel by channel."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..neuron import LIF

# A channel that is active less often than this borrows from its layer instead of fitting noise.
LEAST_ACTIVE = 24
STRIDES = (1.0, 1.0, 0.5, 0.5, 0.25)


class Fit(NamedTuple):
    """Per channel: neurons with this `threshold` and `initial`, fed current + `shift`, whose rate times `gain` is the activation."""

    threshold: Tensor
    initial: Tensor
    shift: Tensor
    gain: Tensor


def fit_neurons(currents: Tensor, wanted: Tensor, ceiling: float | None) -> Fit:
    """Search for the least squared error, simulating the real spike trains.

    `currents` is [T, K, C], and `wanted` [K, C] is the ANN's input to its ReLU at the same K places.
    """
    steps = len(currents)
    target = wanted.clamp(0, ceiling)
    fittable = (target > 0).sum(0) >= LEAST_ACTIVE
    drift = wanted.mean(0) - currents.mean((0, 1))

    # Searching the total head start in spikes apart from `initial` keeps the two nearly independent:
    # one sets the count, and the other how long a neuron listens before it first fires.
    def simulate(threshold: Tensor, head_start: Tensor, initial: Tensor) -> tuple[Tensor, Fit]:
        shift = drift + (head_start - initial) * threshold / steps
        rate = LIF(threshold, leak=1, initial=initial)(currents + shift).mean(0)
        overlap = (rate * target).sum(0)
        gain = torch.where(fittable & (overlap > 0), overlap / rate.square().sum(0), threshold)
        return (rate * gain - target).square().sum(0), Fit(threshold, initial, shift, gain)

    half = torch.full_like(drift, 0.5)
    best = torch.stack([_rounding_threshold(target, steps, fittable), half, half])
    least, _ = simulate(*best)
    for stride in STRIDES:
        for parameter, size in enumerate((0.2, 0.25, 0.5)):
            for move in (stride * size, -stride * size):
                trial = best.clone()
                trial[parameter] += move * (best[0] if parameter == 0 else 1)
                trial[2].clamp_(max=1)
                error, _ = simulate(*trial)
                better = fittable & (error < least)
                best, least = torch.where(better, trial, best), torch.where(better, error, least)
    fit = simulate(*best)[1]
    if ceiling is None:
        return fit
    return fit._replace(gain=fit.gain.clamp(max=ceiling))


def _rounding_threshold(target: Tensor, steps: int, fittable: Tensor) -> Tensor:
    """The threshold that would be best if currents were steady, which makes a neuron a rounding ReLU."""
    peaks = target.amax(0)
    if not peaks.any():
        return torch.ones_like(peaks)
    typical = peaks[peaks > 0].median()
    candidates = peaks.clamp(min=1e-6 * typical) * torch.linspace(0.2, 1, 17, device=target.device)[:, None]
    errors = [
        ((target * (steps / top)).round().clamp(max=steps) * (top / steps) - target).square().sum(0)
        for top in candidates
    ]
    best = candidates.gather(0, torch.stack(errors).argmin(0, keepdim=True))[0]
    return torch.where(fittable, best, torch.maximum(peaks, typical))
