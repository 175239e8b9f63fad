"""Stand-ins for one or several nodes, which go through the kernels together.

Between two of these stages, spikes may pass as `SpikeCounts`. Any other reader is wrapped in `OnFloats`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...layers import LockedDropout
from ...layers.integer import SumPool
from ...network.graph import LastStates, Node, Stage, States
from ...neuron.base import prepare
from ...neuron.lif import leak_of, lif_step
from ...neuron.temporal import each_step
from ...support.precision import widen
from . import kernels
from .kernels import events
from .kernels.geometry import Window
from .lif import can_pool, fused_lif
from .sparse_conv import dense_dtype, fits, forward_form, sparse_conv
from .spike_counts import SpikeCounts, as_floats

LARGEST_SIDE = 11  # The count of a square must fit in a byte.


@dataclass
class OnFloats:
    """A stage that takes no `SpikeCounts`."""

    name: str
    inputs: tuple[str, ...]
    stage: Stage
    fires: bool

    def run(self, inputs: Sequence[Tensor | SpikeCounts], states: States) -> Any:
        return self.stage.run([as_floats(each) for each in inputs], states)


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
        return self.as_output(self.currents(x, self.sparse_form(x), leak=None))

    def as_output(self, currents: Tensor) -> Tensor:
        """In the dtype that the layer itself would give."""
        return currents.to(dense_dtype()) if torch.is_autocast_enabled("cpu") and not self.is_integer else currents

    @property
    def is_integer(self) -> bool:
        """Whether the weights are int8. They then have no gradient, and ignore autocast."""
        return self.layer.weight.dtype == torch.int8

    def sparse_form(self, x: Tensor | SpikeCounts, cost: float = 1) -> events.SparseConv | None:
        """The kernels' form for this input, if at this share of its usual `cost` that is the faster."""
        counts = SpikeCounts.of(x)
        if not fits(counts.values, self.layer.weight, self.window):
            return None
        if self.is_integer and counts.grad_proxy is not None and torch.is_grad_enabled():
            return None
        return forward_form(
            counts, self.layer.weight, self.window, torch.float32 if self.is_integer else dense_dtype(), cost
        )

    def currents(self, x: Tensor | SpikeCounts, sparse: events.SparseConv | None, leak: float | None) -> Tensor:
        """The output, for neurons with this `leak`, if any."""
        layer = self.layer
        if self.is_integer:
            with contextlib.suppress(events.UnsuitableError):
                if sparse:
                    return sparse.currents(layer.bias)
        # Torch needs no help with floats that it will multiply anyway.
        elif sparse or (isinstance(x, SpikeCounts) and fits(x.values, layer.weight, self.window)):
            return sparse_conv(SpikeCounts.of(x), layer.weight, layer.bias, self.window, sparse, leak)
        return each_step(layer, as_floats(x))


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
class NeuronStage:
    """LIF or signed neurons, and whichever of pooling, dropout and flattening follow them.

    Averages and dropout keep the mean, so the output's mean is then still the neurons' spike rate.
    """

    name: str
    inputs: tuple[str, ...]
    neurons_name: str
    neurons: Any
    pool: Any = None
    dropout_name: str = ""
    dropout: LockedDropout | None = None  # Only if it drops anything in this call.
    flattens: bool = False
    emits_counts: bool = False  # Only if a reader takes them.
    fired: SpikeCounts | None = None  # By a `SharedWeightStage` that has just run.
    fires = True

    @property
    def side(self) -> int:
        """Of the pooling's squares."""
        return (self.pool.tile_side() or 1) if self.pool else 1

    @property
    def is_lif(self) -> bool:
        """Or else the neurons are signed."""
        return self.neurons.step is lif_step

    @property
    def worth(self) -> float:
        """Of one spike in the output."""
        return 1 if isinstance(self.pool, SumPool) else self.side**-2

    def run(self, inputs: Sequence[Tensor], states: States) -> Tensor | SpikeCounts:
        if self.fired is None:
            return self.fire(inputs[0], states, disposable=False)
        spikes = self.emit(self.fired)
        self.fired = None
        return spikes

    def fire(self, currents: Tensor, states: States, disposable: bool) -> Tensor | SpikeCounts:
        """The output for these currents. If they are `disposable`, nothing else can read them."""
        currents = widen(currents)
        if not (self.is_lif and kernels.accepts(currents)) or (self.pool and not can_pool(currents, self.side)):
            return self.emit(self._layer_by_layer(currents, states))
        start, constants = prepare(self.neurons, currents[0], states.get(self.neurons_name, ()))
        options = self._dropout_options(currents, states)
        options["gain"] = options.get("gain", 1) * self.worth * self.side**2
        spikes, end = fused_lif(
            currents, start, constants, side=self.side, counted=self.emits_counts, disposable=disposable, **options
        )
        states[self.neurons_name] = tuple(end)
        return self.emit(spikes)

    def emit(self, spikes: Tensor | SpikeCounts) -> Tensor | SpikeCounts:
        """The spikes in the form that the readers take."""
        if isinstance(spikes, SpikeCounts):
            if self.emits_counts:
                return spikes.flattened() if self.flattens else spikes
            spikes = spikes.floats()
        return spikes.flatten(2) if self.flattens else spikes

    def _layer_by_layer(self, currents: Tensor, states: States) -> Tensor:
        spikes, states[self.neurons_name] = self.neurons.advance(currents, states.get(self.neurons_name, ()))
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
class Residual:
    """A sum between weights and their neurons. Its other input is the stage's second one."""

    before: Node | None  # An `Affine` on that input.
    after: Node | None  # And one on the sum.

    def added_to(self, currents: Tensor, other: Tensor | SpikeCounts) -> Tensor:
        """By the layers themselves."""
        floats = as_floats(other)
        total = currents + (self.before.run([floats], {}) if self.before else floats)
        return self.after.run([total], {}) if self.after else total

    def for_kernel(self, other: SpikeCounts) -> events.Shortcut | None:
        """None if the kernel would round otherwise than the layers do."""
        before: Any = self.before and self.before.layer
        after: Any = self.after and self.after.layer
        if other.values.dtype not in (torch.int8, torch.float32) or (after and (after.scale != 1).any()):
            return None
        if before and (other.scale != 1 or (other.values.dtype != torch.int8 and before.shift.any())):
            return None
        scale = before.scale if before else torch.full((), other.scale, dtype=torch.float32, device="cpu")
        return events.Shortcut(other.values, scale, before and before.shift, after and after.shift)


@dataclass
class WeightNeuronStage:
    """A `WeightStage`, and the `NeuronStage` that alone reads it, perhaps through a sum."""

    name: str
    inputs: tuple[str, ...]
    weights: WeightStage
    residual: Residual | None
    firing: NeuronStage
    owns_currents: bool  # No hook on saved tensors can hold them.
    fires = True

    def run(self, inputs: Sequence[Tensor | SpikeCounts], states: States) -> Tensor | SpikeCounts:
        sparse = self.weights.sparse_form(inputs[0])
        counts = [SpikeCounts.of(each) for each in inputs]
        if sparse and self._fits_one_kernel(counts, states):
            shortcut = self.residual and self.residual.for_kernel(counts[1])
            with contextlib.suppress(events.UnsuitableError):
                if shortcut or not self.residual:
                    fired = self._in_one_kernel(sparse, counts[0].values, shortcut, states)
                    return self.firing.emit(SpikeCounts(fired.counts, self.firing.worth))
        # Only a gradient that comes straight from a LIF has events.
        leak = leak_of(self.firing.neurons) if self.firing.is_lif and not self.residual else None
        currents = self.weights.currents(inputs[0], sparse, leak)
        if self.residual:
            currents = self.residual.added_to(currents, inputs[1])
        return self.firing.fire(currents, states, disposable=self.owns_currents)

    def _fits_one_kernel(self, inputs: list[SpikeCounts], states: States) -> bool:
        """That kernel has no backward pass and no dropout."""
        if self.firing.dropout or self._needs_gradient(inputs, states):
            return False
        x = inputs[0].values
        if self.residual and inputs[1].values.shape != (len(x), *self._output_shape(x)):
            return False
        size = self.weights.window.output_size(x.shape)
        return not self.firing.pool or (x.ndim == 5 and self.firing.side <= min(*size, LARGEST_SIDE))

    def _needs_gradient(self, inputs: list[SpikeCounts], states: States) -> bool:
        if not torch.is_grad_enabled():
            return False
        layer = self.weights.layer
        neurons = self.firing.neurons
        sources = (
            *(each.grad_proxy for each in inputs),
            *(layer.weight, layer.bias, neurons.threshold, neurons.initial, getattr(neurons, "leak", None)),
            *states.get(self.firing.neurons_name, ()),
        )
        return any(isinstance(each, Tensor) and each.requires_grad for each in sources)

    def _output_shape(self, x: Tensor) -> tuple[int, ...]:
        """Of one step."""
        return x.shape[1], self.weights.layer.weight.shape[0], *self.weights.window.output_size(x.shape)[5 - x.ndim :]

    def _in_one_kernel(
        self, sparse: events.SparseConv, x: Tensor, shortcut: Any, states: States, keeps_currents: bool = False
    ) -> events.Fired:
        firing = self.firing
        shape = self._output_shape(x)
        state = states.get(firing.neurons_name, ())
        start, constants = prepare(firing.neurons, x.new_empty(0, shape[1], dtype=torch.float32), state)
        if state:
            start = tuple(part.float().expand(shape) for part in start)
        dynamics = (
            (constants.leak.item(), constants.delay, constants.reset_to_zero) if firing.is_lif else (1, False, False)
        )
        fired = sparse.spike_counts(
            *(self.weights.layer.bias, shortcut, start, constants.threshold, dynamics, firing.side),
            keeps_state=not isinstance(states, LastStates),
            keeps_currents=keeps_currents,
        )
        states[firing.neurons_name] = fired.state
        return fired


class SharedWeightStage(WeightNeuronStage):
    """Weights whose currents feed neurons and also a shortcut. The neurons fire here, and hand over in their turn."""

    fires = False

    def run(self, inputs: Sequence[Tensor | SpikeCounts], states: States) -> Tensor:
        sparse = self.weights.sparse_form(inputs[0])
        counts = SpikeCounts.of(inputs[0])
        if sparse and self._fits_one_kernel([counts], states):
            with contextlib.suppress(events.UnsuitableError):
                fired = self._in_one_kernel(sparse, counts.values, None, states, keeps_currents=True)
                assert fired.currents is not None
                self.firing.fired = SpikeCounts(fired.counts, self.firing.worth)
                return self.weights.as_output(fired.currents)
        return self.weights.as_output(self.weights.currents(inputs[0], sparse, leak=None))
