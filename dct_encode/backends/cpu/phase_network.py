"""A phase-coded network with one kernel for each weighted layer: its total, shortcut, ReLU and the neurons after it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...layers import Add
from ...layers.activation import ClippedReLU
from ...layers.operations import Operation
from ...layers.shape import Pack
from ...layers.totals import Accumulator, Increments
from ...network import phase
from ...network.graph import INPUT, Node
from ...network.phase import Window
from ...neuron import PhaseNeuron
from ...support import modes
from ...support.modules import is_watched
from .fusion import weight_stage
from .kernels import events
from .max_pool import geometry_for, max_pool
from .sparse_conv import window_of
from .spike_counts import to_floats

COST = 0.5  # Beside torch's convolution, which leaves several more passes over the totals to do.
MAX_POOL_DEFAULTS = {"stride": None, "padding": 0, "dilation": 1, "ceil_mode": False}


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


def output_windows(nodes: Sequence[Node], spikes: Tensor) -> list[Window]:
    """Replaces `network.phase.output_windows`."""
    are_ours = all(type(node.layer) is PhaseNeuron and node.layer.fused for node in nodes if node.fires)
    is_seen = modes.is_traced() or modes.operations_are_watched() or any(is_watched(node.layer) for node in nodes)
    if is_seen or not are_ours or not isinstance(nodes[-1].layer, Pack | Increments):
        return phase.output_windows(nodes, spikes)
    with torch.no_grad():  # No gradient passes these neurons anyway.
        return _Run(nodes, spikes).outputs()


class _Run:
    def __init__(self, nodes: Sequence[Node], spikes: Tensor) -> None:
        self._nodes = nodes
        self._windows = {INPUT: Window(spikes, 0)}
        self._done = {INPUT}
        self._readers: defaultdict[str, list[Node]] = defaultdict(list)
        for node in nodes:
            for source in node.inputs:
                self._readers[source].append(node)

    def outputs(self) -> list[Window]:
        last = self._nodes[-1]
        for node in self._nodes:
            if node.name in self._done or isinstance(node.layer, Pack):
                continue
            chain = self._chain_from(node)
            ran = list(filter(None, chain)) if chain and self._in_one_kernel(chain) else [self._alone(node)]
            self._done.update(each.name for each in ran)
            for source in {source for each in ran for source in each.inputs}:
                if all(reader.name in self._done for reader in self._readers[source]):
                    self._windows.pop(source, None)
        return [self._windows[name] for name in (last.inputs if isinstance(last.layer, Pack) else [last.name])]

    def _alone(self, node: Node) -> Node:
        inputs = [self._windows[source] for source in node.inputs]
        inputs = [
            each._replace(values=to_floats(each.values, 1)) if each.values.dtype == torch.int8 else each
            for each in inputs
        ]
        layer: Any = node.layer
        is_pool = type(layer) is Operation and layer.name == "max_pool2d" and inputs[0].values.dtype == torch.float32
        if is_pool and (geometry := geometry_for(inputs[0].values, **MAX_POOL_DEFAULTS | layer.settings)):
            self._windows[node.name] = inputs[0]._replace(values=max_pool(inputs[0].values, geometry))
        else:
            self._windows[node.name] = phase.run_node(node, inputs)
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
        x = self._windows[chain.weights.inputs[0]]
        stage = weight_stage(chain.weights, window_of(chain.weights.layer))
        if (
            not stage
            or stage.layer.bias is not None
            or (x.start, len(x.values)) != (accumulator.start, accumulator.length)
        ):
            return False
        sparse = stage.sparse_form(x.values, COST)
        shape = (
            x.values.shape[1],
            len(stage.layer.weight),
            *stage.window.output_size(x.values.shape)[5 - x.values.ndim :],
        )
        settings = [accumulator.bias, *([neurons.range, neurons.centre] if neurons else [])]
        if not sparse or any(each.shape not in ((), (1,), (shape[1], *[1] * (len(shape) - 2))) for each in settings):
            return False
        other = (
            next((self._windows[name] for name in chain.add.inputs if name in self._done), None) if chain.add else None
        )
        start = max(x.start, other.start) if other else x.start
        end = max(x.end, other.end, start + 1) if other else x.end
        if (other and (other.values.shape[1:] != shape or other.values.dtype != torch.float32)) or (
            neurons and neurons.start < start
        ):
            return False
        readers = [node for node in self._readers[chain.last_total.name] if node is not chain.neurons]
        kept = range(max(start, min(self._first_needed(readers), end - 1)), end) if readers else range(0)
        timetable = _timetable(
            range(x.start, x.end),
            range(other.start, other.end) if other else range(1),
            kept,
            range(neurons.start, neurons.start + neurons.length) if neurons else range(0),
            accumulator.fraction_bits,
        )
        floor = 0 if chain.relu else -math.inf
        try:
            totals, spikes = sparse.phase_coded(
                accumulator.bias,
                other and other.values,
                floor,
                neurons and neurons.range,
                neurons and neurons.centre,
                timetable,
            )
        except events.UnsuitableError:
            return False
        self._windows[chain.last_total.name] = Window(totals, kept.start)
        if chain.neurons:
            self._windows[chain.neurons.name] = Window(spikes, neurons.start)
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


@lru_cache(maxsize=256)
def _timetable(own: range, shortcut: range, kept: range, firing: range, fraction_bits: int) -> events.Timetable:
    """From the steps in which the two totals change, in which their sum is wanted, and in which the neurons fire."""
    rows = [
        [
            *(min(max(step - each.start, 0), len(each) - 1) for each in (own, shortcut)),
            *(step - each.start if step in each else -1 for each in (kept, firing)),
        ]
        for step in sorted({*kept, *firing})
    ]
    worths, levels = (0.5 ** np.arange(1, len(each) + 1) for each in (own, firing))
    steps = np.array(rows, np.intp).reshape(-1, 4)
    return events.Timetable(steps, (worths * 2**fraction_bits).astype(np.float32), levels.astype(np.float32), len(kept))
