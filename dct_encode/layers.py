"""The layers of a spiking network that torch does not have."""

from __future__ import annotations

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .neuron.temporal import State, Temporal
from .support.channels import per_channel


class SteadyDropout(Temporal):
    """Dropout with one mask for all steps; `channels` drops whole channels."""

    def __init__(self, p: float, channels: bool = False) -> None:
        super().__init__()
        if not 0 <= p <= 1:
            raise ValueError(f"p is a probability and must be in [0, 1], but got {p}.")
        self.p, self.channels = p, channels

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        state = self._mask(x, state)
        return (x * state[0] if state else x), state

    def _mask(self, x: Tensor, state: State) -> State:
        """The state that holds the mask, which is drawn at the first step; empty if nothing is dropped."""
        if not self.training or not self.p:
            return ()
        if state:
            return state
        ones = x.new_ones(*x.shape[1:3], *[1] * (x.ndim - 3)) if self.channels else torch.ones_like(x[0])
        return (F.dropout(ones, self.p),)

    def extra_repr(self) -> str:
        return f"p={self.p}, channels={self.channels}"


class Affine(nn.Module):
    """A fixed scale and shift, each one value or one per channel."""

    scale: Tensor
    shift: Tensor

    def __init__(self, scale: Tensor, shift: Tensor) -> None:
        super().__init__()
        self.register_buffer("scale", scale.detach().clone())
        self.register_buffer("shift", shift.detach().clone())

    def forward(self, x: Tensor) -> Tensor:
        return torch.addcmul(per_channel(self.shift, x.shape), x, per_channel(self.scale, x.shape))


class Add(nn.Module):
    """A residual sum."""

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        return first + second


class Concat(nn.Module):
    """Concatenation along an axis other than the batch."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim

    def forward(self, *inputs: Tensor) -> Tensor:
        return torch.cat(inputs, self.dim)


class Reshape(nn.Module):
    """Gives each sample a new shape."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = tuple(shape)

    def forward(self, x: Tensor) -> Tensor:
        return x.reshape(len(x), *self.shape)


class Mean(nn.Module):
    """The average over some axes other than the batch."""

    def __init__(self, dims: Sequence[int], keepdim: bool) -> None:
        super().__init__()
        self.dims, self.keepdim = tuple(dims), keepdim

    def forward(self, x: Tensor) -> Tensor:
        return x.mean(self.dims, self.keepdim)
