"""Runs of layers that go through the kernels together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..kernels import events
from ..kernels.events import Window
from ..layers import kind_of
from ..neuron import fused
from ..neuron.counts import Counts
from ..neuron.lif import leak_of, operands
from ..neuron.temporal import State, each_step
from ..support.precision import widen
from . import weighing
from .graph import Node, Stage

LARGEST_SIDE = 11  # The count of a square must fit in a byte.


@dataclass
class Weights(Stage):
    """A convolution or linear layer."""

    layer: Any
    window: Window

    def run(self, x: Tensor | Counts, states: dict[str, State]) -> Tensor:
        return _in_callers_precision(self.currents(x, self.by_events(x), leak=None))

    def by_events(self, x: Tensor | Counts) -> events.Layer | None:
        """The event-driven form for this input, if that is the faster."""
        counts = _as_counts(x)
        weight = self.layer.weight
        if not weighing.fits(counts.values, weight, self.window):
            return None
        return weighing.by_events(counts, weight, self.window, weighing.dense_dtype())

    def currents(self, x: Tensor | Counts, by_events: events.Layer | None, leak: float | None) -> Tensor:
        """The output, for neurons with this `leak`, if any."""
        layer = self.layer
        # Torch needs no help with floats that it will multiply anyway.
        if by_events or (isinstance(x, Counts) and weighing.fits(x.values, layer.weight, self.window)):
            return weighing.weigh(_as_counts(x), layer.weight, layer.bias, self.window, by_events, leak)
        return each_step(layer, x.floats() if isinstance(x, Counts) else x)


@dataclass
class Firing(Stage):
    """Neurons, with whichever of these there are: weights before them; pooling, dropout and flattening after them.

    Their spikes are `counted` if only `Weights` read them. With `private`, no hook can hold the currents.
    """

    weights: Weights | None
    neurons: Node
    pool: Node | None
    dropout: Node | None
    flatten: Node | None
    counted: bool
    private: bool

    def __post_init__(self) -> None:
        self._side = kind_of(self.pool.layer).tile_side(self.pool.layer) or 1 if self.pool else 1
        if self.dropout and not (self.dropout.layer.training and self.dropout.layer.p):
            self.dropout = None

    def run(self, x: Any, states: dict[str, State]) -> Tensor | Counts:
        spikes: Tensor | Counts | None = None
        if self.weights:
            by_events = self.weights.by_events(x)
            if by_events and not self.dropout and not self._is_learning(x, states):
                spikes = self._without_currents(by_events, _as_counts(x).values, states)
            if spikes is None:
                x = self.weights.currents(x, by_events, leak_of(self.neurons.layer))
        if spikes is None:
            spikes = self._from_currents(widen(x), states)
        if isinstance(spikes, Counts):
            if self.counted:
                return spikes.flattened() if self.flatten else spikes
            spikes = spikes.floats()
        return spikes.flatten(2) if self.flatten else spikes

    def _is_learning(self, x: Tensor | Counts, states: dict[str, State]) -> bool:
        if not torch.is_grad_enabled():
            return False
        assert self.weights
        name, lif, _ = self.neurons
        layer = self.weights.layer
        sources = _as_counts(x).handle, layer.weight, layer.bias, lif.threshold, lif.initial, lif.leak
        return any(isinstance(each, Tensor) and each.requires_grad for each in (*sources, *states.get(name, ())))

    def _without_currents(self, by_events: events.Layer, x: Tensor, states: dict[str, State]) -> Counts | None:
        """All in one kernel, where no backward pass will ask for the currents."""
        assert self.weights
        name, lif, _ = self.neurons
        layer = self.weights.layer
        side = self._side
        size = self.weights.window.output_size(x.shape)
        state = states.get(name, ())
        if self.pool and (x.ndim < 5 or side > min(*size, LARGEST_SIDE)):
            return None
        channels = layer.weight.shape[0]
        membrane, threshold, leak, _, delay, to_zero = operands(lif, layer.weight.new_empty(0, 0, channels), state)
        if state:
            membrane = membrane.float().expand(x.shape[1], channels, *size[5 - x.ndim :])
        result = by_events.weigh_and_fire(layer.bias, membrane, threshold, leak.item(), delay, to_zero, side)
        if result is None:
            return None
        states[name] = result[1:]
        return Counts(result[0], side**-2)

    def _from_currents(self, currents: Tensor, states: dict[str, State]) -> Tensor | Counts:
        name, lif, _ = self.neurons
        side = self._side
        if not kernels.accepts(currents) or (self.pool and not fused.can_pool(currents, side)):
            spikes, states[name] = lif.advance(currents, states.get(name, ()))
            spikes = each_step(self.pool.layer, spikes) if self.pool else spikes
            if self.dropout:
                name, dropout, _ = self.dropout
                spikes, states[name] = dropout.advance(spikes, states.get(name, ()))
            return spikes
        options: dict[str, Any] = {"counted": self.counted, "disposable": self.private and bool(self.weights)}
        if self.dropout:
            dropout = self.dropout.layer
            example = currents[..., ::side, ::side] if self.pool else currents
            (mask,) = states[self.dropout.name] = dropout.mask(example, states.get(self.dropout.name, ()))
            options |= {"kept": mask.sign(), "gain": 1 / (1 - dropout.p) if dropout.p < 1 else 1}
        spikes, membrane = fused.lif(currents, *operands(lif, currents, states.get(name, ())), side=side, **options)
        states[name] = (membrane,)
        return spikes


def _as_counts(x: Tensor | Counts) -> Counts:
    if isinstance(x, Counts):
        return x
    return Counts(x.detach(), 1, x) if x.requires_grad else Counts(x, 1)


def _in_callers_precision(currents: Tensor) -> Tensor:
    return currents.to(weighing.dense_dtype()) if torch.is_autocast_enabled("cpu") else currents
