"""Layers that move values without changing them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .arithmetic import Join
from .kind import Kind, register
from .reading import SUPPORTED, Call, need, reads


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


class _Flatten(Kind):
    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        return True  # Each channel stays in one piece, which the weights after it can tell apart.


class _Reshape(Kind):
    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        return scale.numel() == 1


register(_Flatten(nn.Flatten, "start_dim", "end_dim"), _Reshape(Reshape, "shape"), Join(Concat, "dim"))


@reads("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze")
def _reshape(call: Call, *args: Any, **kwargs: Any) -> nn.Module:
    x, result = call.x, call.result
    need(result.shape[:1] == x.shape[:1], "It moves the batch axis. Keep it first, as in x.view(x.size(0), -1).")
    return nn.Flatten() if result.ndim == 2 <= x.ndim else Reshape(result.shape[1:])


@reads("cat", "concat", "concatenate", many_signals=True)
def _concat(call: Call, tensors: list[Tensor], dim: int = 0, axis: int | None = None) -> nn.Module:
    need(len(call.signals) == len(tensors), "It joins a constant. Use a bias instead.")
    dim = (dim if axis is None else axis) % tensors[0].ndim
    need(dim != 0, "It joins along the batch axis. Concatenate along channels instead.")
    return Concat(dim)


@reads("contiguous", "clone", "float", "to", "type_as", many_signals=True)
def _identity(call: Call, *args: Any, **kwargs: Any) -> None:
    need(call.result.is_floating_point(), SUPPORTED)
