"""Layers over [T, N, ...], and the one way in which they hand over their state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

State = tuple[Tensor, ...]
"""What a layer carries from one step to the next: batch-first tensors, and none before the first step."""
Held = tuple[tuple[int, ...], State]
"""The shape of a step, and the state that belongs to it."""


class Temporal(nn.Module):
    """A layer on [T, N, ...] whose steps depend on earlier ones. It hands its state to the caller."""

    def forward(self, x: Any, *, _carry: list[State] | None = None) -> Tensor:
        """All steps, from rest. A layer with several inputs takes them as a tuple."""
        if _carry is None:
            return self.advance(x, ())[0]
        output, _carry[0] = self.advance(x, _carry[0])
        return output

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """Internal: these steps' output, and the state after them."""
        raise NotImplementedError


def resume(layer: Temporal, x: Any, state: State) -> tuple[Tensor, State]:
    """`layer.advance` as a call of the module, whose hooks then see the same input and output as in any other."""
    carry = [state]
    return layer(x, _carry=carry), carry[0]


def carry_on(layer: Temporal, inputs: Sequence[Tensor], held: Held | None) -> tuple[Tensor, Held]:
    """`advance` for a framework's layer, which holds the state, and starts afresh when a step's shape changes."""
    shape = inputs[0].shape[1:]
    x: Any = inputs[0] if len(inputs) == 1 else tuple(inputs)
    output, state = layer.advance(x, held[1] if held and held[0] == shape else ())
    return output, (shape, state)


def each_step(layer: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Apply a layer without memory to [T, N, ...] inputs, all steps as one batch."""
    output = layer(*(x.flatten(0, 1) for x in inputs))
    return output.view(*inputs[0].shape[:2], *output.shape[1:])  # `unflatten` fixes the batch in a traced ONNX graph.
