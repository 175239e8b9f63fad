"""What every kind of neuron shares.

A kind is one file: a named state, named constants, a pure step function, and a `Neuron` that holds its settings.
Saving, analysis and both adapters need nothing else. `signed.py` is a short example.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from ..support.backend import fastest
from ..support.channels import PerChannel, channel_values, per_channel
from ..support.precision import narrow, widen, widened_like
from .temporal import State, Temporal

LEAST_THRESHOLD = 1e-12  # Keeps a learned threshold from changing sign.
_DYNAMICS = ("__call__", "forward", "advance", "step", "constants", "initial_state")

Step = Callable[[Tensor, Any, Any], tuple[Tensor, Any]]
"""One step's current [N, ...], the state and the constants -> that step's spikes and the new state."""


class SpikingLayer(Temporal):
    """A layer that emits spikes: a `Neuron`, or a framework's neurons standing in for one."""

    def as_neuron(self) -> Neuron:
        """Internal: a `Neuron` that fires the same spikes."""
        raise NotImplementedError


class Neuron(SpikingLayer):
    """A layer of neurons over all steps: currents [T, ...] -> spikes [T, ...].

    Attributes:
        State: The named tuple of tensors that `step` takes and returns.
        step: The step function.
        polarities: The values that a spike can have.
        tensor_names: The parameters and buffers to save. The constructor gets those that it has an argument for.
        takes_integers: Whether those may be integers.
        fused: Whether a back end's kernel may stand in for the loop over `step`.
    """

    State: ClassVar[Any]
    step: ClassVar[Any]
    polarities: ClassVar[tuple[int, ...]] = (1,)
    tensor_names: ClassVar[tuple[str, ...]] = ()
    takes_integers: ClassVar[bool] = False
    fused = True

    def constants(self, current: Tensor) -> Any:
        """Internal: the last argument of `step`, shaped to broadcast over one step's current [N, ...]."""
        raise NotImplementedError

    def initial_state(self, current: Tensor, constants: Any) -> Any:
        """Internal: the state before the first step. Its tensors need only broadcast over the current."""
        raise NotImplementedError

    def options(self) -> dict[str, Any]:
        """Internal: the constructor's arguments other than tensors, as plain data."""
        return {"fused": self.fused}

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """Internal: these steps' spikes, and the state after them."""
        if not x.ndim or not len(x):
            raise ValueError(f"Expected currents [T, ...] with at least one step, but got {list(x.shape)}.")
        like = widened_like(x)
        start, constants = prepare(self, like[0], state)
        spikes, end = fastest(run_steps, like, self.fused)(self.step, x, start, constants)
        return spikes, tuple(end)

    def as_neuron(self) -> Neuron:
        """Internal: the layer itself."""
        return self


def run_steps(step: Step, currents: Tensor, state: Any, constants: Any) -> tuple[Tensor, Any]:
    """The reference for every kind of neuron: `step`, once for each of the currents [T, ...], in float32 or more."""
    spikes = []
    for current in widen(currents):
        spike, state = step(current, state, constants)
        spikes.append(spike)
    return narrow(torch.stack(spikes), currents), state


def prepare(neuron: Neuron, current: Tensor, state: State) -> tuple[Any, Any]:
    """The named state and the constants that meet this step's current."""
    constants = neuron.constants(current)
    start = neuron.State(*state) if state else neuron.initial_state(current, constants)
    return start, constants


NEURON_KINDS: dict[str, type[Neuron]] = {}
"""The kinds that can be saved, under their names in a saved file."""

Kind = TypeVar("Kind", bound=type[Neuron])


def neuron_kind(kind: Kind) -> Kind:
    """A class decorator that lets `save` and `load` know a kind."""
    NEURON_KINDS[kind.__name__] = kind
    return kind


def has_dynamics_of(layer: nn.Module, kind: type[Neuron]) -> bool:
    """Whether the layer is of this kind, and overrides nothing that decides its spikes."""
    return isinstance(layer, kind) and all(
        getattr(type(layer), name) is getattr(kind, name) and name not in vars(layer) for name in _DYNAMICS
    )


def checked_threshold(threshold: PerChannel) -> Tensor:
    """One positive threshold, or one for each channel, as a new tensor."""
    tensor = channel_values("threshold", threshold)
    if (tensor <= 0).any():
        raise ValueError(f"threshold must be positive, but got {threshold}.")
    return tensor


def checked_initial(initial: PerChannel) -> Tensor:
    """One initial potential as a share of the threshold, or one for each channel, as a new tensor."""
    tensor = channel_values("initial", initial)
    if (tensor > 1).any():
        raise ValueError(f"initial is a share of the threshold and must be at most 1, but got {initial}.")
    return tensor


def threshold_for(threshold: Tensor, current: Tensor) -> Tensor:
    """A layer's threshold, in the dtype of one step's current [N, C, ...] and shaped to broadcast over it."""
    return per_channel(threshold, current.shape).to(current).clamp(min=LEAST_THRESHOLD)
