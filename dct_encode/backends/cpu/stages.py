"""Stand-ins for one or several nodes, which go through the kernels together.

Between two of these stages, spikes may pass as `SpikeCounts`. Every other reader gets a float tensor.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...layers import AvgPool2d, LockedDropout
from ...network.graph import States
from ...neuron import LIF
from ...neuron.base import prepare
from ...neuron.lif import leak_of
from ...neuron.temporal import each_step
from ...support.precision import widen
from . import kernels
from .kernels import events
from .kernels.geometry import Window
from .lif import can_pool, fused_lif
from .sparse_conv import dense_dtype, fits, sparse_conv, sparse_form
from .spike_counts import SpikeCounts

LARGEST_SIDE = 11  # The count of a square must fit in a byte.


@dataclass
class WeightStage:
    """A convolution or linear layer, run by events where few inputs spike."""

    name: str
    inputs: tuple[str, ...]
    layer: Any
    window: Window
    fires = False

    def run(self, inputs: Sequence[Tensor | SpikeCounts], states: States) -> Tensor:
        (x,) = inputs
        currents = self.currents(x, self.sparse_form(x), leak=None)
        return currents.to(dense_dtype()) if torch.is_autocast_enabled("cpu") else currents

    def sparse_form(self, x: Tensor | SpikeCounts) -> events.SparseConv | None:
        """The event-driven form for this input, if that is the faster."""
        counts = SpikeCounts.of(x)
        if not fits(counts.values, self.layer.weight, self.window):
            return None
        return sparse_form(counts, self.layer.weight, self.window, dense_dtype())

    def currents(self, x: Tensor | SpikeCounts, sparse: events.SparseConv | None, leak: float | None) -> Tensor:
        """The output, for neurons with this `leak`, if any."""
        layer = self.layer
        # Torch needs no help with floats that it will multiply anyway.
        if sparse or (isinstance(x, SpikeCounts) and fits(x.values, layer.weight, self.window)):
            return sparse_conv(SpikeCounts.of(x), layer.weight, layer.bias, self.window, sparse, leak)
        return each_step(layer, x.floats() if isinstance(x, SpikeCounts) else x)


@dataclass
class PositionwiseStage:
    """A linear layer on the last of several axes: a `WeightStage` with each position as a sample."""

    name: str
    inputs: tuple[str, ...]
    weights: WeightStage
    fires = False

    def run(self, inputs: Sequence[Tensor], states: States) -> Tensor:
        (x,) = inputs
        return self.weights.run([x.flatten(1, -2)], states).unflatten(1, x.shape[1:-1])


@dataclass
class LIFStage:
    """LIF neurons, and whichever of average pooling, dropout and flattening follow them.

    Pooling and dropout keep the mean, so the output's mean is still the neurons' spike rate.
    """

    name: str
    inputs: tuple[str, ...]
    lif_name: str
    lif: LIF
    pool: AvgPool2d | None = None
    dropout_name: str = ""
    dropout: LockedDropout | None = None  # Only if it drops anything in this call.
    flattens: bool = False
    emits_counts: bool = False  # Only if every reader is a `WeightStage`.
    fires = True

    @property
    def side(self) -> int:
        """Of the pooling's squares."""
        return (self.pool.tile_side() or 1) if self.pool else 1

    def run(self, inputs: Sequence[Tensor], states: States) -> Tensor | SpikeCounts:
        return self.fire(inputs[0], states, disposable=False)

    def fire(self, currents: Tensor, states: States, disposable: bool) -> Tensor | SpikeCounts:
        """The output for these currents. If they are `disposable`, nothing else can read them."""
        currents = widen(currents)
        if not kernels.accepts(currents) or (self.pool and not can_pool(currents, self.side)):
            return self.emit(self._layer_by_layer(currents, states))
        start, constants = prepare(self.lif, currents[0], states.get(self.lif_name, ()))
        dropout = self._dropout_options(currents, states)
        spikes, end = fused_lif(
            currents, start, constants, side=self.side, counted=self.emits_counts, disposable=disposable, **dropout
        )
        states[self.lif_name] = tuple(end)
        return self.emit(spikes)

    def emit(self, spikes: Tensor | SpikeCounts) -> Tensor | SpikeCounts:
        """The spikes in the form that the readers take."""
        if isinstance(spikes, SpikeCounts):
            if self.emits_counts:
                return spikes.flattened() if self.flattens else spikes
            spikes = spikes.floats()
        return spikes.flatten(2) if self.flattens else spikes

    def _layer_by_layer(self, currents: Tensor, states: States) -> Tensor:
        spikes, states[self.lif_name] = self.lif.advance(currents, states.get(self.lif_name, ()))
        if self.pool:
            spikes = each_step(self.pool, spikes)
        if self.dropout:
            spikes, states[self.dropout_name] = self.dropout.advance(spikes, states.get(self.dropout_name, ()))
        return spikes

    def _dropout_options(self, currents: Tensor, states: States) -> dict[str, Any]:
        if not self.dropout:
            return {}
        like_pooled = currents[..., :: self.side, :: self.side] if self.pool else currents
        states[self.dropout_name] = self.dropout.mask(like_pooled, states.get(self.dropout_name, ()))
        (mask,) = states[self.dropout_name]
        return {"kept": mask.sign(), "gain": 1 / (1 - self.dropout.p) if self.dropout.p < 1 else 1}


@dataclass
class WeightLIFStage:
    """A `WeightStage` and the `LIFStage` that alone reads it."""

    name: str
    inputs: tuple[str, ...]
    weights: WeightStage
    neurons: LIFStage
    owns_currents: bool  # No hook on saved tensors can hold them.
    fires = True

    def run(self, inputs: Sequence[Tensor | SpikeCounts], states: States) -> Tensor | SpikeCounts:
        (x,) = inputs
        sparse = self.weights.sparse_form(x)
        if sparse and self._fits_one_kernel(SpikeCounts.of(x), states):
            with contextlib.suppress(events.NonFiniteWeightsError):
                return self.neurons.emit(self._in_one_kernel(sparse, SpikeCounts.of(x).values, states))
        currents = self.weights.currents(x, sparse, leak_of(self.neurons.lif))
        return self.neurons.fire(currents, states, disposable=self.owns_currents)

    def _fits_one_kernel(self, x: SpikeCounts, states: States) -> bool:
        """That kernel never writes the currents, which a backward pass would need, and has no dropout."""
        if self.neurons.dropout or self._needs_gradient(x, states):
            return False
        size = self.weights.window.output_size(x.values.shape)
        return not self.neurons.pool or (x.values.ndim == 5 and self.neurons.side <= min(*size, LARGEST_SIDE))

    def _needs_gradient(self, x: SpikeCounts, states: States) -> bool:
        if not torch.is_grad_enabled():
            return False
        layer = self.weights.layer
        lif = self.neurons.lif
        state = states.get(self.neurons.lif_name, ())
        sources = x.grad_proxy, layer.weight, layer.bias, lif.threshold, lif.initial, lif.leak, *state
        return any(isinstance(each, Tensor) and each.requires_grad for each in sources)

    def _in_one_kernel(self, sparse: events.SparseConv, x: Tensor, states: States) -> SpikeCounts:
        layer = self.weights.layer
        side = self.neurons.side
        channels = layer.weight.shape[0]
        state = states.get(self.neurons.lif_name, ())
        start, constants = prepare(self.neurons.lif, layer.weight.new_empty(0, channels), state)
        membrane = start.membrane
        if state:
            size = self.weights.window.output_size(x.shape)
            membrane = membrane.float().expand(x.shape[1], channels, *size[5 - x.ndim :])
        counts, membrane = sparse.spike_counts(
            layer.bias,
            membrane,
            constants.threshold,
            constants.leak.item(),
            constants.delay,
            constants.reset_to_zero,
            side,
        )
        states[self.neurons.lif_name] = (membrane,)
        return SpikeCounts(counts, side**-2)
