"""Fit one layer of integrate-and-fire neurons to the ANN's activations, channel by channel.

An activation other than ReLU is cut into straight pieces, from 0 outwards on either side. One neuron's rate rises over
each piece and then saturates, so a unit near 0 is silent. The unit's value is the weighted sum of its neurons' spikes.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from ..layers.activation import RateActivation, Replicate, WeightedSum
from ..layers.weighted import apply_weights, bias_of, has_rows
from ..neuron.base import Neuron
from ..neuron.lif import LIF
from ..neuron.signed import SignedIF
from ..torch_utils.tensors import upload

# Channels seen active less often than this, or than twice the steps, would fit noise alone. They keep a
# cautious threshold and start at half of it, and share one head start and gain.
MIN_ACTIVE = 24
STRIDES = (1.0, 1.0, 0.5, 0.5, 0.25)
MAX_PIECES = 3  # On each side.
CLOSE_ENOUGH = 0.03  # Of the activation's spread: about what rounding to 16 spikes costs anyway.
CUTS = (0.3, 0.5, 0.8, 1.2, 1.7, 2.3, 3.0, 4.5, 6.0)  # Where the usual activations bend.
SEARCHED_VALUES = 4096
RIDGE = 1e-3
PLACES = 2**15
MAX_INPUTS = 4608  # A 3x3 convolution on 512 channels; the solve is cubic in this.
# The pull towards the ANN's weights, in places per input. It keeps a small sample from being memorised.
PRIOR = 1.0
MASKED_ROUNDS = 60


Style = Literal["negative", "anytime", "signed", "zero"]
"""IF neurons with a negative initial potential; with half the threshold; signed ones; or ones that reset to zero."""


def neurons(style: Style, threshold: Tensor, initial: Tensor) -> Neuron:
    """The neurons of a style."""
    if style == "signed":
        return SignedIF(threshold, initial)
    return LIF(threshold, leak=1, initial=initial, reset="zero" if style == "zero" else "subtract")


class Fit(NamedTuple):
    """Per channel: a neuron's settings, what to add to its current, and the ANN's value for a rate of 1."""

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
    alone = (target > 0).sum(0) >= max(MIN_ACTIVE, 2 * steps)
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
    replicate = Replicate(signs, (shift - starts[:, None]).flatten())
    layer = neurons(style, threshold.flatten(), initial.flatten())

    # Start from the curve's own slopes, and let each channel correct them by least squares on its real rates.
    ends = starts + wanted.new_tensor([piece.width or 2 for piece in pieces])
    low, high = (curve.function((signs * edge)[:, None].expand(-1, wanted.shape[1])) for edge in (starts, ends))
    weight = (high - low) / (ends - starts)[:, None] * gain
    rates = layer(replicate(currents.flatten(0, 1)).unflatten(0, currents.shape[:2])).mean(0).unflatten(1, weight.shape)
    target = curve.function(wanted)
    centred = rates - rates.mean(0)
    error = target - (rates * weight).sum(1)
    gram = torch.einsum("kpc,kqc->cpq", centred, centred) + (1 + RIDGE * len(rates) / 100) * torch.eye(len(pieces)).to(
        rates
    )
    weight = weight + solve(gram, torch.einsum("kpc,kc->cp", centred, error)).T
    return replicate, layer, WeightedSum(weight, (target - (rates * weight).sum(1)).mean(0))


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

    for count in range(1, MAX_PIECES + 1):
        choices = (_between(sign, (0, *cuts)) for cuts in itertools.combinations((*CUTS, None), count))
        best = min(choices, key=error)
        if error(best) <= allowed:
            break
    return best


def _between(sign: int, cuts: tuple[Any, ...]) -> list[Piece]:
    return [Piece(sign, start, end and end - start) for start, end in itertools.pairwise(cuts)]


def refit(layer: Any, rates: Iterable[Tensor], wanted: Iterable[Tensor], images: int) -> None:
    """Move the layer's weights and bias so that `layer(rate)` is closest to `wanted`, chunk by chunk [n, ...]."""
    inputs = layer.weight[0].numel()
    if not has_rows(layer) or inputs > MAX_INPUTS:
        return
    random = torch.Generator().manual_seed(0)
    gram = layer.weight.new_zeros(inputs + 1, inputs + 1)
    moment = layer.weight.new_zeros(inputs + 1, len(layer.weight))
    for rate, value in zip(rates, wanted, strict=True):
        if images * value[0, 0].numel() < inputs:  # Fewer equations than unknowns.
            return
        seen = patches(layer, rate)
        error = (value - layer(rate)).movedim(1, -1).flatten(0, -2)
        chosen = torch.randperm(len(seen), generator=random, device="cpu")[: max(1, PLACES // images) * len(rate)]
        chosen = upload(chosen, seen.device)
        seen = nn.functional.pad(seen[chosen], (0, 1), value=1)
        gram.addmm_(seen.T, seen)
        moment.addmm_(seen.T, error[chosen])
    count = gram[-1, -1]
    mean = gram[-1, :-1] / gram[-1, -1]
    mean_error = moment[-1] / gram[-1, -1]
    covariance = gram[:-1, :-1] / count - torch.outer(mean, mean)
    ridge = covariance.diagonal().mean() * (PRIOR * inputs / count + 1e-3)
    if not ridge > 0:
        return
    covariance.diagonal().add_(ridge)
    wanted_change = moment[:-1] / count - torch.outer(mean, mean_error)
    free = layer.weight.flatten(1).T != 0
    change = solve(covariance, wanted_change) if free.all() else _solve_masked(covariance, wanted_change, free)
    layer.weight.add_(change.T.reshape(layer.weight.shape))
    layer.bias = nn.Parameter(mean_error - mean @ change + bias_of(layer))


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """`torch.linalg.solve` for a matrix that is known to be regular, which spares a sync."""
    try:
        return torch.linalg.solve_ex(matrix, right).result
    except NotImplementedError:  # On MPS, in older versions of torch.
        return torch.linalg.solve(matrix.cpu(), right.cpu()).to(matrix.device)


def _solve_masked(matrix: Tensor, right: Tensor, free: Tensor) -> Tensor:
    """Solve `matrix @ x = right` in the `free` entries of x, with the others at 0, so that pruned weights stay 0.

    Each column has its own unknowns. Conjugate gradients serve them all with one product a round.
    """
    x = torch.zeros_like(right)
    residual = right * free
    direction = residual
    size = residual.square().sum(0)
    enough = size * 1e-8
    for _ in range(MASKED_ROUNDS):
        going = size > enough
        if going.is_cpu and not going.any():
            break
        image = matrix @ direction * free
        step = torch.where(going, size / (direction * image).sum(0), 0)
        x = x + step * direction
        residual = residual - step * image
        before = size
        size = residual.square().sum(0)
        direction = residual + torch.where(going, size / before, 0) * direction
    return x


def patches(layer: Any, x: Tensor) -> Tensor:
    """What each output place sees, as [places, inputs] in the order of the layer's weights."""
    if isinstance(layer, nn.Linear):
        return x
    # A depthwise twin with one-hot kernels gathers them under any padding, stride and dilation.
    taps = layer.weight[0, 0].numel()
    channels = layer.in_channels
    one_hot = torch.eye(taps, dtype=x.dtype, device=x.device).repeat(channels, 1).view(-1, 1, *layer.kernel_size)
    return apply_weights(layer, x, one_hot, None, groups=channels).movedim(1, -1).flatten(0, -2)
