"""Follow any activation with a few neurons for each unit.

From 0 outwards, on either side, the curve is cut into straight pieces. One neuron's rate rises over each piece and
then saturates, so a unit near 0 is silent. The unit's value is the weighted sum of its neurons' spikes.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layers.activation import Replicate, WeightedSum
from ..layers.on_rates import RateActivation
from ..neuron import Neuron
from .fitting import Style, fit_neurons, neurons
from .regression import solve

MOST_PIECES = 3  # On each side.
CLOSE_ENOUGH = 0.03  # Of the activation's spread: about what rounding to 16 spikes costs anyway.
CUTS = (0.3, 0.5, 0.8, 1.2, 1.7, 2.3, 3.0, 4.5, 6.0)  # Where the usual activations bend.
SEARCHED_VALUES = 4096
RIDGE = 1e-3


class Piece(NamedTuple):
    """The inputs from `sign * start` to `sign * (start + width)`; the last piece on a side has no end."""

    sign: int
    start: float
    width: float | None


def fit_activation(
    curve: RateActivation, currents: Tensor, wanted: Tensor, style: Style
) -> tuple[Replicate, Neuron, WeightedSum]:
    """The layers that stand for the curve. `currents` is [T, K, C], and `wanted` [K, C] is the ANN's input to it."""
    pieces = _pieces(curve, wanted)
    fits = [
        fit_neurons(piece.sign * currents - piece.start, piece.sign * wanted - piece.start, piece.width, style)
        for piece in pieces
    ]
    threshold, initial, shift, gain = map(torch.stack, zip(*fits, strict=True))
    signs, starts = (wanted.new_tensor(values) for values in ([p.sign for p in pieces], [p.start for p in pieces]))
    fan = Replicate(signs, (shift - starts[:, None]).flatten())
    layer = neurons(style, threshold.flatten(), initial.flatten())

    # Start from the curve's own slopes, and let each channel correct them by least squares on its real rates.
    ends = starts + wanted.new_tensor([piece.width or 2 for piece in pieces])
    low, high = (curve.function((signs * edge)[:, None].expand(-1, wanted.shape[1])) for edge in (starts, ends))
    weight = (high - low) / (ends - starts)[:, None] * gain
    rates = layer(fan(currents.flatten(0, 1)).unflatten(0, currents.shape[:2])).mean(0).unflatten(1, weight.shape)
    target = curve.function(wanted)
    centred = rates - rates.mean(0)
    error = target - (rates * weight).sum(1)
    gram = torch.einsum("kpc,kqc->cpq", centred, centred) + (1 + RIDGE * len(rates) / 100) * torch.eye(len(pieces)).to(
        rates
    )
    weight = weight + solve(gram, torch.einsum("kpc,kc->cp", centred, error)).T
    return fan, layer, WeightedSum(weight, (target - (rates * weight).sum(1)).mean(0))


def _pieces(curve: RateActivation, wanted: Tensor) -> list[Piece]:
    """The fewest that follow the curve closely over the inputs that it gets."""
    inputs = wanted[:: max(1, wanted.numel() // SEARCHED_VALUES)]
    rise = curve.function(inputs) - curve.function(torch.zeros_like(inputs))
    tolerated = (CLOSE_ENOUGH * rise.std(correction=0)) ** 2 * inputs.numel() / 2
    return [piece for sign in (1, -1) for piece in _side(sign, inputs, rise, tolerated)] or [Piece(1, 0, None)]


def _side(sign: int, inputs: Tensor, rise: Tensor, tolerated: Tensor) -> list[Piece]:
    distance = (sign * inputs).relu()
    rise = rise * (sign * inputs > 0)
    # A slope that differs between channels, as PReLU's, is for their own weights to follow.
    slopes = (rise * distance).sum(0) / distance.square().sum(0).clamp(min=1e-12)
    if rise.square().sum() <= tolerated:
        return []
    if (rise - slopes * distance).square().sum() <= tolerated / 100:
        return [Piece(sign, 0, None)]
    distance = distance.flatten().cpu().double()  # A small sample, for a search of many tiny steps.
    rise = rise.flatten().cpu().double()
    allowed = float(tolerated)

    def error(pieces: list[Piece]) -> float:
        ramps = torch.stack([(distance - piece.start).clamp(0, piece.width) for piece in pieces], 1)
        return float((ramps @ (torch.linalg.pinv(ramps.T @ ramps) @ (ramps.T @ rise)) - rise).square().sum())

    for count in range(1, MOST_PIECES + 1):
        choices = (_between(sign, (0, *cuts)) for cuts in itertools.combinations((*CUTS, None), count))
        best = min(choices, key=error)
        if error(best) <= allowed:
            break
    return best


def _between(sign: int, cuts: tuple[Any, ...]) -> list[Piece]:
    return [Piece(sign, start, end and end - start) for start, end in itertools.pairwise(cuts)]
