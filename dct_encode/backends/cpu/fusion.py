"""Fuse a network's nodes into stages for the CPU kernels. The plan is kept, and replayed until a layer changes.

A subclass may have other dynamics, and a hook expects its layer to be called. So only exact types without hooks fuse.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from ...layers.arithmetic import Add, Affine, LockedDropout, StepDropout
from ...layers.integer import SumPool
from ...layers.operations import Operation
from ...layers.pooling import AvgPool2d, tile_side
from ...network.graph import LastStates, Node, Stage, States, is_repeated, readers_of
from ...neuron.base import Neuron, prepare
from ...neuron.general import GeneralLIF
from ...neuron.general_step import general_step
from ...neuron.lif import LIF, RESETS, leak_of, lif_step
from ...neuron.signed import IntegerSignedIF, SignedIF, signed_step
from ...torch_utils.internals import fingerprint, has_dispatch_mode, has_hooks, is_traced
from ...torch_utils.tensors import widen
from .events import EventConv, channels_last, empty_channels_last, is_narrow, pattern, without_weights
from .library import NeedsTorchError, empty
from .weights import WeightStage, weight_stage

MAX_SIDE = 8  # The kernels take counts of up to 64 spikes.


@dataclass
class NeuronStage:
    """One kernel for neurons, any weights, sum and `Affine` before them, and any pooling and flattening after them.

    Currents then stay in cache. It has no backward pass.
    """

    nodes: list[Node]  # All that it stands for, in order.
    inputs: tuple[str, ...]  # That of any weights, and then any that is added.
    weights: WeightStage | None
    affine: Any
    neurons: Node
    side: int  # Of the pooling's squares.
    pooling: str  # The "sum" or the "maximum" of the spikes, or the maximum of the "currents".
    spike: float  # The value of one spike in the output.
    emits_counts: bool  # As int8, if only weights read them.
    _settings: dict[str, Any] | None = None

    @property
    def name(self) -> str:
        return self.nodes[-1].name

    def run(self, inputs: Sequence[Tensor], states: States) -> Tensor:
        try:
            counts = self._by_kernel(inputs, states)
        except NeedsTorchError:
            floats = [self.weights.as_floats(inputs[0]), *inputs[1:]] if self.weights else inputs
            values = dict(zip(self.inputs, floats, strict=True))
            for node in self.nodes:
                values[node.name] = node.run([values[source] for source in node.inputs], states)
            return values[self.name]
        counts = counts.flatten(2) if isinstance(self.nodes[-1].layer, nn.Flatten) else counts
        return counts if self.emits_counts else counts.float().mul_(self.spike)

    def _by_kernel(self, inputs: Sequence[Tensor], states: States) -> Tensor:
        conv, bias, added = self._currents(inputs)
        steps, images, channels, *size = conv.shape
        if self.side > 1 and (len(size) != 2 or self.side > min(size)):
            raise NeedsTorchError
        pooled = [length // self.side for length in size]
        neurons = images, *(pooled if self.pooling == "currents" else size), channels
        self._settings = self._settings or self._read_settings(channels)
        arguments = self._settings | {"bias": pattern(bias), "added": None if added is None else channels_last(added)}
        parts = ("membrane", "count") if self._settings["is_signed"] else ("membrane",)
        for name, before in zip(parts, states.get(self.neurons.name, ()), strict=False):
            arguments[name] = channels_last(before.float().expand(images, channels, *neurons[1:-1]), axis=1)
        ends = {} if isinstance(states, LastStates) else {f"last_{name}": empty(*neurons) for name in parts}
        spikes = empty_channels_last((steps, images, channels, *pooled), torch.int8)
        conv.call("spiking_layer", self.side, spikes=spikes, **arguments, **ends)
        states[self.neurons.name] = tuple(end.movedim(-1, 1) for end in ends.values())
        return spikes.movedim(-1, 2)

    def _currents(self, inputs: Sequence[Tensor]) -> tuple[EventConv, Tensor | None, Tensor | None]:
        """The part that the kernel computes, which may have no inputs, its bias, and the part that it is given."""
        added = widen(inputs[-1]) if len(inputs) > 1 or not self.weights else None
        runs_once = self.weights and is_repeated(inputs[0]) and not is_narrow(self.weights.layer.weight)
        conv = self.weights.events(inputs[0], self.weights.layer.weight) if self.weights and not runs_once else None
        bias = self.weights.layer.bias if self.weights and conv else None
        if self.weights and not conv:  # Torch is faster at these weights.
            dense = Node(self.weights.name, self.weights.layer, self.weights.inputs)
            currents = widen(dense.run([self.weights.as_floats(inputs[0])], {}))
            added = currents if added is None else currents + added
        if not conv and added is not None and added.numel() and 3 <= added.ndim <= 5:
            conv = without_weights(added.shape)
        if not conv or (added is not None and (added.shape != conv.shape or added.dtype != torch.float32)):
            raise NeedsTorchError
        return conv, bias, added

    def _read_settings(self, channels: int) -> dict[str, Any]:
        """The kernel's arguments that hold as long as the plan does."""
        neurons: Any = self.neurons.layer
        start, constants = prepare(neurons, empty(0, channels), ())
        tensors = {"threshold": constants.threshold, "membrane": start[0]}
        flags = {"pools_currents": self.pooling == "currents", "pools_maximum": self.pooling == "maximum"}
        flags["is_signed"] = neurons.step is signed_step
        if flags["is_signed"]:
            tensors["count"] = start.spike_count
        else:
            is_general = neurons.step is general_step
            tensors["leak"] = constants.leak
            flags |= {"delay": constants.delay, "rounds": is_general and constants.rounds}
            flags["to_zero"] = constants.reset == "zero" if is_general else constants.reset_to_zero
        if self.affine:
            tensors |= {"scale": self.affine.scale, "shift": self.affine.shift}
        if (gain := getattr(constants, "gain", None)) is not None:
            tensors |= {"scale": gain * tensors.get("scale", 1), "shift": gain * tensors.get("shift", 0)}
        if any(each.numel() not in (1, channels) for each in tensors.values()):
            raise NeedsTorchError
        return flags | {name: pattern(each.detach().clone()) for name, each in tensors.items()}


def plan(nodes: Sequence[Node], x: Tensor, states: States, fuses_neurons: bool = True) -> Sequence[Stage]:
    """Replaces `network.graph.plan`."""
    if is_traced() or has_dispatch_mode() or not all(_allows_kernels(node.layer) for node in nodes if node.fires):
        return nodes
    if not fuses_neurons or _needs_gradient(nodes, x, states):
        return _stages(nodes, fuses_neurons=False)
    memo = getattr(nodes, "memo", {})
    fingerprints = [(node.name, node.inputs, fingerprint(node.layer)) for node in nodes]
    if memo.get("fingerprints") != fingerprints:
        # The attributes are kept alive, so that no new object gets an id that a fingerprint holds.
        attributes = [vars(node.layer).copy() for node in nodes]
        memo.update(stages=_stages(nodes, fuses_neurons=True), fingerprints=fingerprints, attributes=attributes)
    return memo["stages"]


def _stages(nodes: Sequence[Node], fuses_neurons: bool) -> list[Stage]:
    planner = _Planner(nodes)
    stages: dict[str, Stage] = {node.name: planner.weights.get(node.name, node) for node in nodes}
    for node in nodes:
        if _has_kernel(node.layer):
            stage = planner.stage_around(node)
            for part in stage.nodes if fuses_neurons else ():
                if part is not node:
                    del stages[part.name]
            stages[node.name] = stage if fuses_neurons else node
    return list(stages.values())


class _Planner:
    """A layer of neurons takes in the nodes around it that nothing else reads."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._nodes = {node.name: node for node in nodes}
        self._readers = readers_of(nodes)
        self.weights = {node.name: stage for node in nodes if (stage := weight_stage(node))}

    def stage_around(self, neurons: Node) -> NeuronStage:
        """It also tells the weights after it what one spike stands for."""
        affine = self._own(neurons.inputs[0], lambda layer: type(layer) is Affine)
        inputs = (affine or neurons).inputs
        early_pool = self._own(inputs[0], lambda layer: type(layer) is Operation and _tile_side(layer) > 0)
        inputs = early_pool.inputs if early_pool else inputs
        add = self._own(inputs[0], lambda layer: type(layer) is Add)
        sources = add.inputs if add else inputs
        weights = next((self.weights[name] for name in sources if name in self.weights and self._own(name, bool)), None)
        if weights:
            inputs = (*weights.inputs, *(name for name in sources if name != weights.name))
        if weights and not early_pool and type(neurons.layer) is LIF:
            weights.leak = leak_of(neurons.layer)
        before = weights and self._nodes[weights.name], weights and add, early_pool, affine
        is_binary = cast(Neuron, neurons.layer).polarities == (1,)
        pool = None if early_pool else self._only_reader(neurons, partial(_pools_spikes, is_binary=is_binary))
        nodes = [node for node in (*before, neurons, pool) if node]
        for suits in (_is_idle_dropout, _is_flatten):
            nodes += filter(None, [self._only_reader(nodes[-1], suits)])
        side = max([_tile_side(each.layer) for each in (pool, early_pool) if each], default=1)
        pooling = "currents" if early_pool else "maximum" if pool and type(pool.layer) is Operation else "sum"
        spike = side**-2 if pool and type(pool.layer) is AvgPool2d else 1
        readers = [self.weights.get(reader.name) for reader in self._readers[nodes[-1].name]]
        for reader in filter(None, readers):
            reader.spike = spike
        emits_counts = bool(readers) and all(readers)
        return NeuronStage(nodes, inputs, weights, affine and affine.layer, neurons, side, pooling, spike, emits_counts)

    def _own(self, name: str, suits: Callable[[Any], bool]) -> Node | None:
        """That node, if it `suits` and has one reader."""
        node = self._nodes.get(name)
        return (
            node if node and len(self._readers[name]) == 1 and suits(node.layer) and not has_hooks(node.layer) else None
        )

    def _only_reader(self, node: Node, suits: Callable[[Any], bool]) -> Node | None:
        readers = self._readers[node.name]
        return readers[0] if len(readers) == 1 and suits(readers[0].layer) and not has_hooks(readers[0].layer) else None


def _needs_gradient(nodes: Sequence[Node], x: Tensor, states: States) -> bool:
    parameters = (each for node in nodes for each in itertools.chain(node.layer.parameters(), node.layer.buffers()))
    return torch.is_grad_enabled() and any(
        each.requires_grad for each in itertools.chain([x], parameters, *states.values())
    )


def _allows_kernels(neurons: nn.Module) -> bool:
    """Not with `fused=False`, nor around a framework's neurons with gradients on. Both may need a second derivative."""
    return neurons.fused if isinstance(neurons, Neuron) else not torch.is_grad_enabled()


def _has_kernel(layer: Any) -> bool:
    if type(layer) is GeneralLIF:
        return layer.reset_rule in RESETS and layer.decay is None and not layer.limit and not has_hooks(layer)
    is_ours = type(layer) in (LIF, SignedIF, IntegerSignedIF)
    return is_ours and layer.step in (lif_step, signed_step) and not has_hooks(layer)


def _tile_side(layer: Any) -> int:
    """Of a pooling over squares that neither overlap nor leave gaps; else 0."""
    side = layer.tile_side() if type(layer) in (AvgPool2d, SumPool) else None
    if type(layer) is Operation and layer.name == "max_pool2d" and np.all(np.equal(layer.settings["dilation"], 1)):
        window = {name: value for name, value in layer.settings.items() if name != "dilation"}
        side = tile_side(**window)
    return side if side and side <= MAX_SIDE else 0


def _pools_spikes(layer: Any, is_binary: bool) -> bool:
    """The maximum of spikes comes from their sum, unless some are negative."""
    return _tile_side(layer) > 0 and (is_binary or type(layer) is not Operation)


def _is_idle_dropout(layer: Any) -> bool:
    return type(layer) in (LockedDropout, StepDropout) and not (layer.training and layer.p)


def _is_flatten(layer: Any) -> bool:
    return type(layer) is nn.Flatten and (layer.start_dim, layer.end_dim) == (1, -1)
