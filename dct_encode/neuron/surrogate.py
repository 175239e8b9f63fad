"""The paper's triangle surrogate gradient."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..support.modes import is_exported, is_transformed

GAMMA = 0.3


class _Triangle(torch.autograd.Function):
    @staticmethod
    def forward(excess: Tensor, gamma: float) -> Tensor:
        return (excess > 0).to(excess.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, float], output: Tensor) -> None:
        excess, ctx.gamma = inputs
        ctx.save_for_backward(excess)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad * ctx.gamma * (1 - ctx.saved_tensors[0].abs()).clamp(min=0), None


def fire(excess: Tensor, threshold: Tensor | float, gamma: float) -> Tensor:
    """1 where `excess = u - threshold` is above 0, with slope gamma * max(0, 1 - |excess / threshold|) / threshold."""
    ratio = excess / threshold
    if not (is_transformed() or torch.jit.is_tracing() or is_exported()):
        return _Triangle.apply(ratio, gamma)
    # The same in plain operations, which cost more but can be transformed in any way.
    near = ratio.clamp(-1, 1)
    ramp = gamma * (near - near * near.abs() / 2)
    return (ratio > 0).to(ratio.dtype) + (ramp - ramp.detach())


def checked_gamma(gamma: float) -> float:
    """The surrogate's height as a float, once it is known to be valid."""
    if not 0 <= gamma < math.inf:
        raise ValueError(f"gamma scales the surrogate gradient and must be at least 0, but got {gamma}.")
    return float(gamma)
