"""The layers of a spiking network that torch does not have."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor, nn

if TYPE_CHECKING:
    from .neuron import LIF

State = tuple[Tensor, ...]
"""What a layer carries from one step to the next: batch-first tensors, and none before the first step."""


def per_channel(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Shape one value, or one per channel, to broadcast over a step of shape [N, C, ...]."""
    if values.numel() == 1:
        return values.reshape(())
    if len(shape) < 2 or shape[1] != len(values):
        raise ValueError(
            f"There are values for {len(values)} channels, so each step must be [N, {len(values)}, ...], "
            f"but it is {list(shape)}."
        )
    return values.reshape([-1] + [1] * (len(shape) - 2))


def each_step(layer: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Apply a layer without memory to [T, N, ...] inputs, all steps as one batch."""
    return layer(*(x.flatten(0, 1) for x in inputs)).unflatten(0, inputs[0].shape[:2])


class Temporal(nn.Module):
    """A layer on [T, N, ...] whose steps depend on earlier ones. It hands its state to the caller."""

    def forward(self, x: Tensor, *, _carry: list[State] | None = None) -> Tensor:
        """All steps, from rest.

        A network that runs a few steps at a time passes `_carry`, whose one item is read and then
        replaced. That way hooks see the same input and output however the network runs.
        """
        if _carry is None:
            return self._run(x, ())[0]
        output, _carry[0] = self._run(x, _carry[0])
        return output

    def _run(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        raise NotImplementedError


class Neurons(Temporal):
    """A layer that emits spikes: `LIF`, or a framework's neurons standing in for one."""

    def _as_lif(self) -> LIF:
        raise NotImplementedError


class SteadyDropout(Temporal):
    """Dropout with one mask for all steps; `channels` drops whole channels."""

    def __init__(self, p: float, channels: bool = False) -> None:
        super().__init__()
        if not 0 <= p <= 1:
            raise ValueError(f"p is a probability and must be in [0, 1], but got {p}.")
        self.p, self.channels = p, channels

    def _run(self, x: Tensor, state: State) -> tuple[Tensor, State]:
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
