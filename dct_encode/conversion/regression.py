"""Refit a layer's weights to the firing rates that it really receives.

Rates are a noisy copy of the ANN's activations. Neighbouring rates are correlated and their errors mostly
are not, so least squares finds weights that let less of the noise through.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..layers.weighted import apply_weights, has_rows
from ..torch_utils.tensors import upload

PLACES = 2**15
MAX_INPUTS = 4608  # A 3x3 convolution on 512 channels; the solve is cubic in this.
# The pull towards the ANN's weights, in places per input. It keeps a small sample from being memorised.
PRIOR = 1.0
MASKED_ROUNDS = 60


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
    layer.bias = nn.Parameter(mean_error - mean @ change + layer.bias)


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
