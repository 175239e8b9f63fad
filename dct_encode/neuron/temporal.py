"""Layers over [T, N, ...], and the one way in which they hand over their state."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor, nn

State = tuple[Tensor, ...]
"""What a layer carries from one step to the next: batch-first tensors, and none before the first step."""


class Temporal(nn.Module):
    """A layer on [T, N, ...] whose steps depend on earlier ones. It hands its state to the caller."""

    def forward(self, x: Tensor, *, _carry: list[State] | None = None) -> Tensor:
        """All steps, from rest."""
        if _carry is None:
            return self.advance(x, ())[0]
        output, _carry[0] = self.advance(x, _carry[0])
        return output

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """Internal: these steps' output, and the state after them."""
        raise NotImplementedError


def resume(layer: Temporal, x: Tensor, state: State) -> tuple[Tensor, State]:
    """`layer.advance` as a call of the module, whose hooks then see the same input and output as in any other."""
    carry = [state]
    return layer(x, _carry=carry), carry[0]


def each_step(layer: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Apply a layer without memory to [T, N, ...] inputs, all steps as one batch."""
    return layer(*(x.flatten(0, 1) for x in inputs)).unflatten(0, inputs[0].shape[:2])
