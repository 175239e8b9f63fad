"""Dropout for spike trains."""

from __future__ import annotations

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from ..neuron.temporal import State, Temporal
from .kind import Kind, register
from .reading import Call, reads


class LockedDropout(Temporal):
    """Dropout with one mask for all steps; `channels` drops whole channels."""

    def __init__(self, p: float, channels: bool = False) -> None:
        super().__init__()
        if not 0 <= p <= 1:
            raise ValueError(f"p is a probability and must be in [0, 1], but got {p}.")
        self.p = p
        self.channels = channels

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        state = self.mask(x, state)
        return (x * state[0] if state else x), state

    def mask(self, x: Tensor, state: State) -> State:
        """The state that holds the mask, which is drawn at the first step; empty if nothing is dropped."""
        if not self.training or not self.p:
            return ()
        if state:
            return state
        # Not `ones_like`: the mask would follow the memory layout, which depends on the path that a layer took.
        ones = x.new_ones((*x.shape[1:3], *[1] * (x.ndim - 3)) if self.channels else x.shape[1:])
        return (F.dropout(ones, self.p),)

    def extra_repr(self) -> str:
        return f"p={self.p}, channels={self.channels}"


class _Dropout(Kind):
    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        return True

    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor:
        return counts[0]


register(_Dropout(LockedDropout, "p", "channels", name="Dropout"))


@reads("dropout", "dropout1d", "dropout2d", "dropout3d")
def _dropout(call: Call, input: Tensor, p: float = 0.5, *args: Any, **kwargs: Any) -> nn.Module:
    return LockedDropout(p, channels=call.name != "dropout")
