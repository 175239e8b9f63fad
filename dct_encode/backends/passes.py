"""Join a neuron's hand-written forward and backward pass into one step of autograd."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..neuron import base


class Inputs(NamedTuple):
    """The arguments of `run_steps` after the step function."""

    currents: Tensor
    state: Any
    constants: Any

    def flat(self) -> tuple[Any, ...]:
        """The currents, and then each field of the state and of the constants."""
        return self.currents, *self.state, *self.constants

    def names(self) -> tuple[str, ...]:
        """A name for each of those."""
        return "currents", *self.state._fields, *self.constants._fields


class Outputs(NamedTuple):
    """What a forward pass gives."""

    spikes: Tensor
    state: Any
    saved: Tensor | None = None  # For the backward pass, beside the inputs.


class Gradients(NamedTuple):
    """What a backward pass gets, beside the inputs."""

    of_spikes: Tensor
    of_state: Tensor | None  # Of the final state's first field. The others have none.
    wanted: set[str]  # The names of the inputs that need theirs.
    saved: Tensor | None


class Passes(NamedTuple):
    """A back end's code for one step function. The backward pass returns gradients by their inputs' names."""

    forward: Callable[[Inputs], Outputs]
    backward: Callable[[Inputs, Gradients], dict[str, Tensor]] | None = None
    differentiable: frozenset[str] = frozenset()

    def serve(self, inputs: Inputs) -> bool:
        """Whether the backward pass gives every gradient that is needed."""
        return self.backward is None or _needing_gradient(inputs) <= self.differentiable

    def run(self, step: base.Step, inputs: Inputs) -> tuple[Tensor, Any]:
        """What `run_steps` returns."""
        if self.backward and _needing_gradient(inputs):
            kinds = type(inputs.state), type(inputs.constants)
            spikes, *state = _AllSteps.apply(self, step, kinds, *inputs.flat())
            return spikes, type(inputs.state)(*state)
        with torch.no_grad():
            outputs = self.forward(inputs)
        return outputs.spikes, outputs.state


def _needing_gradient(inputs: Inputs) -> set[str]:
    named = zip(inputs.names(), inputs.flat(), strict=True) if torch.is_grad_enabled() else ()
    return {name for name, value in named if isinstance(value, Tensor) and value.requires_grad}


def _gathered(kinds: tuple[Any, Any], currents: Tensor, *fields: Any) -> Inputs:
    state, constants = kinds
    return Inputs(currents, state(*fields[: len(state._fields)]), constants(*fields[len(state._fields) :]))


class _AllSteps(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, passes: Passes, step: base.Step, kinds: tuple[Any, Any], *flat: Any) -> tuple[Tensor, ...]:
        outputs = passes.forward(_gathered(kinds, *flat))
        ctx.passes = passes
        ctx.step = step
        ctx.kinds = kinds
        ctx.numbers = [None if isinstance(value, Tensor) else value for value in flat]
        ctx.save_for_backward(outputs.saved, *(value if isinstance(value, Tensor) else None for value in flat))
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*outputs.state[1:])
        return outputs.spikes, *outputs.state

    @staticmethod
    def backward(ctx: Any, of_spikes: Tensor | None, of_state: Tensor | None, *unused: Any) -> Any:
        saved, *tensors = ctx.saved_tensors
        flat = (number if tensor is None else tensor for tensor, number in zip(tensors, ctx.numbers, strict=True))
        inputs = _gathered(ctx.kinds, *flat)
        wanted = {name for name, needed in zip(inputs.names(), ctx.needs_input_grad[3:], strict=True) if needed}
        if of_spikes is None:
            of_spikes = torch.zeros_like(inputs.currents)
        gradients = Gradients(of_spikes, of_state, wanted, saved)
        if torch.is_grad_enabled():  # For a second derivative.
            found = _by_reference(ctx.step, ctx.kinds, inputs, gradients)
        else:
            found = ctx.passes.backward(inputs, gradients)
        # Autograd sums each over the axes along which its input was broadcast.
        return None, None, None, *(found[name] if name in wanted else None for name in inputs.names())


def _by_reference(step: base.Step, kinds: tuple[Any, Any], inputs: Inputs, gradients: Gradients) -> dict[str, Tensor]:
    # One input may be computed from another. Views of them are not, so that no path is counted twice.
    inputs = _gathered(kinds, *(each.view_as(each) if isinstance(each, Tensor) else each for each in inputs.flat()))
    spikes, state = base.run_steps(step, *inputs)
    pairs = [(spikes, gradients.of_spikes), (state[0], gradients.of_state)]
    outputs, seeds = zip(*(pair for pair in pairs if pair[0].requires_grad and pair[1] is not None), strict=True)
    wanted = {name: each for name, each in zip(inputs.names(), inputs.flat(), strict=True) if name in gradients.wanted}
    found = torch.autograd.grad(outputs, list(wanted.values()), seeds, create_graph=True, allow_unused=True)
    return dict(zip(wanted, found, strict=True))
