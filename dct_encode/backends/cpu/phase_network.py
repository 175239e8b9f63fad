"""A phase-coded network with one kernel for each weighted layer: its total, shortcut, ReLU and the neurons after it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...layers.activation import ClippedReLU
from ...layers.arithmetic import Add
from ...layers.shape import Pack
from ...layers.totals import Accumulator, Increments
from ...network import phase
from ...network.graph import INPUT, Node, readers_of
from ...network.phase import Segment
from ...neuron.phase import TRIGGER, PhaseNeuron
from ...torch_utils.internals import has_dispatch_mode, has_hooks, is_traced
from .events import channels_last, empty_channels_last, pattern
from .library import NeedsTorchError
from .weights import weight_stage

COST = 0.5  # Beside torch's convolution, which leaves several more passes over the totals to do.


class _Chain(NamedTuple):
    """What follows a weighted layer, as far as one kernel takes it."""

    weights: Node
    accumulator: Node
    add: Node | None
    relu: Node | None
    neurons: Node | None

    @property
    def last_total(self) -> Node:
        return self.relu or self.add or self.accumulator


def output_totals(nodes: Sequence[Node], spikes: Tensor) -> list[Segment]:
    """Replaces `network.phase.output_totals`."""
    are_ours = all(type(node.layer) is PhaseNeuron and node.layer.fused for node in nodes if node.fires)
    is_seen = is_traced() or has_dispatch_mode() or any(has_hooks(node.layer) for node in nodes)
    if is_seen or not are_ours or not isinstance(nodes[-1].layer, Pack | Increments):
        return phase.output_totals(nodes, spikes)
    with torch.no_grad():  # No gradient passes these neurons anyway.
        return _Run(nodes, spikes).outputs()


class _Run:
    def __init__(self, nodes: Sequence[Node], spikes: Tensor) -> None:
        self._nodes = nodes
        self._segments = {INPUT: Segment(spikes, 0)}
        self._done = {INPUT}
        self._readers = readers_of(nodes)

    def outputs(self) -> list[Segment]:
        last = self._nodes[-1]
        for node in self._nodes:
            if node.name in self._done or isinstance(node.layer, Pack):
                continue
            chain = self._chain_from(node)
            ran = list(filter(None, chain)) if chain and self._in_one_kernel(chain) else [self._alone(node)]
            self._done.update(each.name for each in ran)
            for source in {source for each in ran for source in each.inputs}:
                if all(reader.name in self._done for reader in self._readers[source]):
                    self._segments.pop(source, None)
        return [self._segments[name] for name in (last.inputs if isinstance(last.layer, Pack) else [last.name])]

    def _alone(self, node: Node) -> Node:
        inputs = [self._segments[source] for source in node.inputs]
        floats = [
            each._replace(values=each.values.float()) if each.values.dtype == torch.int8 else each for each in inputs
        ]
        self._segments[node.name] = phase.run_node(node, floats)
        return node

    def _chain_from(self, weights: Node) -> _Chain | None:
        accumulator = self._only_reader(weights, Accumulator)
        if not accumulator:
            return None
        add = self._only_reader(accumulator, Add)
        if add and self._done.isdisjoint(add.inputs):  # The other branch comes later, and takes the sum.
            add = None
        relu = self._only_reader(add or accumulator, ClippedReLU)
        if relu and relu.layer.ceiling is not None:
            relu = None
        readers = self._readers[(relu or add or accumulator).name]
        return _Chain(weights, accumulator, add, relu, next((node for node in readers if node.fires), None))

    def _only_reader(self, node: Node, layer_type: type) -> Node | None:
        readers = self._readers[node.name]
        return readers[0] if len(readers) == 1 and type(readers[0].layer) is layer_type else None

    def _in_one_kernel(self, chain: _Chain) -> bool:
        """Whether that worked."""
        accumulator: Any = chain.accumulator.layer
        neurons: Any = chain.neurons and chain.neurons.layer
        x = self._segments[chain.weights.inputs[0]]
        stage = weight_stage(chain.weights)
        is_in_step = (x.start, len(x.values)) == (accumulator.start, accumulator.length)
        conv = (
            stage.events(x.values, stage.layer.weight, COST)
            if stage and stage.layer.bias is None and is_in_step
            else None
        )
        if not conv:
            return False
        settings = [accumulator.bias, *([neurons.range, neurons.centre] if neurons else [None, None])]
        per_channel = (), (1,), (conv.shape[2], *[1] * (len(conv.shape) - 3))
        other = next(
            (self._segments[name] for name in (chain.add.inputs if chain.add else ()) if name in self._done), None
        )
        start = max(x.start, other.start) if other else x.start
        end = max(x.end, other.end, start + 1) if other else x.end
        if any(each is not None and each.shape not in per_channel for each in settings) or (
            neurons and neurons.start < start
        ):
            return False
        if other and (other.values.shape[1:] != conv.shape[1:] or other.values.dtype != torch.float32):
            return False
        readers = [node for node in self._readers[chain.last_total.name] if node is not chain.neurons]
        kept = range(max(start, min(self._first_needed(readers), end - 1)), end) if readers else range(0)
        totals = empty_channels_last((len(kept), *conv.shape[1:]))
        spikes = empty_channels_last((neurons.length if neurons else 0, *conv.shape[1:]), torch.int8)
        arguments: dict[str, Any] = dict(zip(("bias", "range", "centre"), map(pattern, settings), strict=True))
        if other:
            arguments |= {"shortcut": channels_last(other.values), "shortcut_start": other.start}
            arguments["shortcut_steps"] = len(other.values)
        try:
            conv.call(
                "phase_layer",
                first_weight=2.0 ** (accumulator.fraction_bits - 1),
                floor=0 if chain.relu else -math.inf,
                trigger=TRIGGER,
                input_start=x.start,
                totals=totals,
                totals_start=kept.start,
                totals_steps=len(totals),
                spikes=spikes,
                spikes_start=neurons.start if neurons else 0,
                spikes_steps=len(spikes),
                **arguments,
            )
        except NeedsTorchError:
            return False
        self._segments[chain.last_total.name] = Segment(totals.movedim(-1, 2), kept.start)
        if chain.neurons:
            self._segments[chain.neurons.name] = Segment(spikes.movedim(-1, 2), neurons.start)
        return True

    def _first_needed(self, readers: Sequence[Node]) -> int:
        """The first step at which neurons or an output read these nodes' input, through however many others."""
        steps = []
        seen: set[str] = set()
        waiting = list(readers)
        while waiting:
            node = waiting.pop()
            if node.fires or isinstance(node.layer, Increments):
                steps.append(node.layer.start if node.fires else 0)
            elif node.name not in seen:
                seen.add(node.name)
                waiting += self._readers[node.name]
        return min(steps, default=0)  # type: ignore[type-var, return-value]
