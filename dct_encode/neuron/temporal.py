"""Layers whose steps depend on earlier steps, and how they hand their state to the caller."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

State = tuple[Tensor, ...]
"""What a layer carries from one step to the next: batch-first tensors, and none before the first step."""


class Temporal(nn.Module):
    """A layer on [T, N, ...] whose steps depend on earlier ones. It keeps no state itself."""

    def forward(self, x: Any, *, _carry: list[State] | None = None) -> Tensor:
        """All steps, from rest. A layer with several inputs takes them as a tuple."""
        if _carry is None:
            return self.advance(x, ())[0]
        output, state = self.advance(x, _carry[0])
        _carry.append(state)
        return output

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """Internal: these steps' output, and the state after them."""
        raise NotImplementedError


def resume(layer: Temporal, x: Any, state: State) -> tuple[Tensor, State]:
    """`layer.advance` as a call of the module, so that hooks and a subclass's own `forward` take effect.

    A `forward` that does not pass the state on can run all steps at once, but cannot be resumed.
    """
    carry = [state]
    output = layer(x, _carry=carry) if takes_state(layer) else layer(x)
    if len(carry) > 1:
        return output, carry[-1]
    if state:
        raise not_resumable(layer)
    return output, (output.new_zeros(output.shape[1]),)  # Any state at all marks the layer as started.


def takes_state(layer: Temporal) -> bool:
    """Whether the layer's `forward` can be handed a state."""
    if type(layer).forward is Temporal.forward and "forward" not in layer.__dict__:
        return True
    parameters = inspect.signature(layer.forward).parameters.values()
    return any(each.name == "_carry" or each.kind is each.VAR_KEYWORD for each in parameters)


def not_resumable(layer: Temporal) -> ValueError:
    """The error for a layer that is asked to run a few steps at a time, and would start from rest each time."""
    return ValueError(
        f"{type(layer).__name__} has its own forward, which takes all steps at once, so it cannot run a few steps at "
        "a time. Call the whole network without checkpoint_steps, or give forward a **kwargs that it passes to "
        "super().forward."
    )


def each_step(layer: Callable[..., Any], *inputs: Tensor) -> Any:
    """Apply a layer without memory to [T, N, ...] inputs, all steps as one batch."""
    output = layer(*(x.flatten(0, 1) for x in inputs))
    steps_and_batch = inputs[0].shape[:2]
    if isinstance(output, tuple):
        return tuple(each.view(*steps_and_batch, *each.shape[1:]) for each in output)
    return output.view(*steps_and_batch, *output.shape[1:])  # `unflatten` fixes the batch in a traced ONNX graph.
