"""The paper's triangle surrogate gradient."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

GAMMA = 0.3


class _Triangle(torch.autograd.Function):
    generate_vmap_rule = True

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
    return _Triangle.apply(excess / threshold, gamma)
