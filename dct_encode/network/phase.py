"""Run a phase-coded network in the few steps in which each of its layers is active.

The network is defined on one clock, which `SpikingNetwork.step` follows. But each layer of neurons fires only in its
own window of steps, and the totals after it change only then. So this gives the same result for far less work.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layers.shape import Pack
from ..layers.totals import Accumulator, Increments
from ..neuron.base import SpikingLayer, has_dynamics_of, prepare, resume
from ..neuron.phase import PhaseNeuron
from ..torch_utils.internals import has_hooks, is_exported
from ..torch_utils.tensors import narrow, widen
from . import graph
from .graph import Node


class Segment(NamedTuple):
    """A node's output [steps, N, ...] from step `start` on. After those, totals stay and spikes are 0.

    No neuron starts before a layer that feeds it does, so what came earlier is never needed.
    """

    values: Tensor
    start: int

    @property
    def end(self) -> int:
        """The first step after the last change."""
        return self.start + self.values.shape[0]

    def totals(self, start: int, end: int) -> Tensor:
        """The running totals at these steps."""
        if start >= self.end - 1:
            return self.values[-1:].expand(end - start, *self.values.shape[1:])
        inside = self.values[start - self.start : end - self.start]
        if end <= self.end:
            return inside
        return _appended(inside, self.values[-1:].expand(end - self.end, *self.values.shape[1:]))


def run_node(node: Node, inputs: Sequence[Segment]) -> Segment:
    """One node's output. `Increments` passes its input on, as `step_outputs` needs it only at the end."""
    layer = node.layer
    start = max(each.start for each in inputs[: len(node.value_inputs)])
    if isinstance(layer, Increments):
        return inputs[0]
    if isinstance(layer, SpikingLayer):
        return _fire(layer, inputs[0], node.name)
    if isinstance(layer, Accumulator):
        x = inputs[0].values[: layer.length]
        if is_exported() and not has_hooks(layer):
            return Segment(_exported_totals(layer, x), start)
        totals, _ = resume(layer, x, (widen(layer.bias), widen(x.new_zeros(x.shape[1])) + layer.start))
        return Segment(totals, start)
    end = max(start + 1, *(each.end for each in inputs[: len(node.value_inputs)]))
    values = [each.totals(start, end) for each in inputs[: len(node.value_inputs)]]
    only_sizes = [each.values for each in inputs[len(node.value_inputs) :]]
    return Segment(graph.run_alone(node, [*values, *only_sizes]), start)


def walk(nodes: Sequence[Node], spikes: Tensor) -> Iterator[tuple[Node, Segment]]:
    """Each node but `Pack`, with its output, for the encoder's spikes [T, N, ...]."""
    return graph.walk_with(run_node, [node for node in nodes if not isinstance(node.layer, Pack)], Segment(spikes, 0))


def output_totals(nodes: Sequence[Node], spikes: Tensor) -> list[Segment]:
    """The running totals of each of the network's outputs."""
    found = {node.name: output for node, output in walk(nodes, spikes) if isinstance(node.layer, Increments)}
    last = nodes[-1]
    if not (isinstance(last.layer, Pack) or last.name in found):
        raise ValueError("A phase-coded network must end in Increments. Change the ANN, and convert it again.")
    return [found[name] for name in last.inputs] if isinstance(last.layer, Pack) else [found[last.name]]


def step_outputs(segment: Segment, latency: int) -> Tensor:
    """What `Increments` gives at each step, [latency, N, ...]."""
    totals = segment.totals(segment.start, latency)
    silence = totals.new_zeros(segment.start + 1, *totals.shape[1:])
    totals = torch.cat([silence, totals])
    return (totals[1:] - totals[:-1]) * latency


def _fire(layer: SpikingLayer, targets: Segment, name: str) -> Segment:
    neuron = layer.as_neuron()
    if not isinstance(neuron, PhaseNeuron) or neuron.start < targets.start:
        raise ValueError(f"Layer '{name}' must be phase-coded neurons that start no sooner than their input.")
    x = targets.totals(neuron.start, neuron.start + neuron.length)
    if is_exported() and has_dynamics_of(layer, PhaseNeuron) and not has_hooks(layer):
        return Segment(_exported_spikes(neuron, x), neuron.start)
    state: Any = prepare(neuron, widen(x[0]), ())[0]
    spikes, _ = resume(layer, x, (state.sent, state.clock + neuron.start))
    return Segment(spikes, neuron.start)


def _exported_spikes(neuron: PhaseNeuron, targets: Tensor) -> Tensor:
    """`phase_step` over the neuron's own steps. An exporter's time grows faster than the number of operations."""
    x = widen(targets).detach()
    levels = neuron.range.to(x) * _halvings(x, first=0.5)
    sent = neuron.centre.to(x)
    spikes = []
    for target, level in zip(x.unbind(), levels.unbind(), strict=True):
        spikes.append(((target - sent) / level).round().clamp(-1, 1))  # Exactly a half rounds to 0.
        sent = sent + spikes[-1] * level
    return narrow(torch.stack(spikes), targets)


def _exported_totals(layer: Accumulator, x: Tensor) -> Tensor:
    """Likewise an `Accumulator` from its start on."""
    weighted = widen(x) * _halvings(widen(x), first=2.0 ** (layer.fraction_bits - 1))
    return narrow(weighted.cumsum(0) + layer.bias.to(weighted), layer.bias)


def _halvings(x: Tensor, first: float) -> Tensor:
    """A number for each step of x [T, ...], shaped to broadcast over it."""
    return x.new_tensor([first / 2**step for step in range(x.shape[0])]).view(-1, *[1] * (x.ndim - 1))


def _appended(first: Tensor, second: Tensor) -> Tensor:
    """`torch.cat` over the steps, which would lose channels last."""
    if first.ndim != 5 or first.is_contiguous():
        return torch.cat([first, second])
    return torch.cat([first.movedim(2, -1), second.movedim(2, -1)]).movedim(-1, 2)
