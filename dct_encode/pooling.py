"""Pooling for spike trains."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .neuron.temporal import State, Temporal, each_step
from .support.precision import widen


class RateMaxPool(Temporal):
    """Max pooling over firing rates: emits the growth of the largest running total in each window.

    Summed over the steps this is exactly the maximum of the sums, and binary spikes stay binary.
    """

    def __init__(self, pool: nn.Module) -> None:
        super().__init__()
        self.pool = pool

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        totals = widen(x).cumsum(0)
        if state:
            totals = totals + state[0]
        leaders = each_step(self.pool, totals)
        before = state[1] if state else torch.zeros_like(leaders[0])
        return leaders.diff(dim=0, prepend=before[None]).to(x.dtype), (totals[-1].clone(), leaders[-1].clone())


class AvgPool2d(nn.AvgPool2d):
    """Torch's layer keeps its input, here every step's spikes, for a backward pass that needs only the shape."""

    def forward(self, input: Tensor) -> Tensor:
        side = self._tile_side()
        return _TileMean.apply(input, side) if side and input.requires_grad else super().forward(input)

    def _tile_side(self) -> int | None:
        """The side of the windows, if they are plain squares that neither overlap nor leave gaps."""
        sides = {
            side for size in (self.kernel_size, self.stride) for side in ([size] if isinstance(size, int) else size)
        }
        plain = self.padding in (0, (0, 0)) and not (self.ceil_mode or self.divisor_override)
        return sides.pop() if plain and len(sides) == 1 else None


class _TileMean(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, side: int) -> Tensor:
        return F.avg_pool2d(x, side)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        x, ctx.side = inputs
        ctx.left_out = [0, x.shape[3] % ctx.side, 0, x.shape[2] % ctx.side]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        share = (grad / ctx.side**2).contiguous(memory_format=torch.channels_last)
        spread = F.interpolate(share, scale_factor=ctx.side, mode="nearest-exact")
        return (F.pad(spread, ctx.left_out) if any(ctx.left_out) else spread), None
