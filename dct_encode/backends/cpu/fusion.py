"""Fuse a network's nodes into stages for the CPU kernels, anew at each call, so that the network stays as it is.

A subclass may have other dynamics, and a hook expects its layer to be called. So only exact types without hooks fuse.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...layers import Add, Affine, AvgPool2d, LockedDropout, RateMaxPool
from ...layers.integer import IntegerWeights, SumPool
from ...layers.weighted import PositionwiseLinear
from ...network.graph import Node, Stage
from ...neuron import LIF, Neuron, SignedIF
from ...neuron.integer import IntegerLIF, IntegerSignedIF
from ...neuron.lif import lif_step
from ...neuron.signed import signed_step
from ...support import modes
from ...support.modules import is_watched
from . import kernels
from .kernels.geometry import Window
from .max_pool import RateMaxPoolStage
from .sparse_conv import window_of
from .stages import (
    NeuronStage,
    OnFloats,
    PositionwiseStage,
    Residual,
    SharedWeightStage,
    WeightNeuronStage,
    WeightStage,
)

_TAKE_COUNTS = (WeightStage, WeightNeuronStage, RateMaxPoolStage)


def plan(nodes: Sequence[Node], x: Tensor) -> Sequence[Stage]:
    """Replaces `network.graph.plan`."""
    if modes.is_traced() or modes.operations_are_watched():
        return nodes
    if not all(_allows_fusion(node.layer) for node in nodes if node.fires):
        return nodes
    return _Planner(nodes).stages()


class _Planner:
    """Each layer of neurons takes in the nodes around it that nothing else reads, and runs in its own place."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._nodes = {node.name: node for node in nodes}
        self._weights = {node.name: stage for node in nodes if (stage := weight_stage(node, window_of(node.layer)))}
        self._absorbed: set[str] = set()
        self._readers: defaultdict[str, list[Node]] = defaultdict(list)
        for node in nodes:
            for source in node.inputs:
                self._readers[source].append(node)

    def stages(self) -> list[Stage]:
        owns_currents = not modes.saved_tensors_are_hooked()
        built = {
            name: self._stage(node, owns_currents) for name, node in self._nodes.items() if name not in self._absorbed
        }
        stages = [stage for name, stage in built.items() if name not in self._absorbed]
        stages = _with_shared_weights(stages)
        as_bytes = {source for stage in stages if isinstance(stage, _TAKE_COUNTS) for source in stage.inputs}
        emitters = set()
        for stage in stages:
            firing = stage.firing if type(stage) is WeightNeuronStage else stage
            if isinstance(firing, NeuronStage) and stage.name in as_bytes:
                firing.emits_counts = True
                emitters.add(stage.name)
        return [
            stage
            if isinstance(stage, _TAKE_COUNTS) or emitters.isdisjoint(stage.inputs)
            else OnFloats(stage.name, stage.inputs, stage, stage.fires)
            for stage in stages
        ]

    def _stage(self, node: Node, owns_currents: bool) -> Stage:
        if _has_kernel(node.layer) and not is_watched(node.layer):
            return self._with_weights(node, self._neuron_stage(node), owns_currents)
        if type(node.layer) is RateMaxPool and not any(map(is_watched, node.layer.modules())):
            gain = self._own_source(node.inputs[0], Affine)
            self._absorb(gain)
            return RateMaxPoolStage(node.name, (gain or node).inputs, gain, node)
        if type(node.layer) is PositionwiseLinear and (linear := weight_stage(node, Window())):
            return PositionwiseStage(node.name, node.inputs, linear)
        return self._weights.get(node.name, node)

    def _with_weights(self, node: Node, firing: NeuronStage, owns_currents: bool) -> Stage:
        if weights := self._own_weights(node.inputs[0]):
            self._absorb(weights)
            return WeightNeuronStage(firing.name, weights.inputs, weights, None, firing, owns_currents)
        after = self._own_source(node.inputs[0], Affine)
        if add := self._own_source((after or node).inputs[0], Add):
            for own, other in (add.inputs, add.inputs[::-1]):
                if weights := self._own_weights(own):
                    before = self._own_source(other, Affine)
                    self._absorb(weights, before, add, after)
                    inputs = (*weights.inputs, *(before.inputs if before else [other]))
                    return WeightNeuronStage(
                        firing.name, inputs, weights, Residual(before, after), firing, owns_currents
                    )
        return firing

    def _neuron_stage(self, node: Node) -> NeuronStage:
        stage = NeuronStage(node.name, node.inputs, node.name, node.layer)
        if pool := self._absorb_reader(stage.name, lambda layer: _is_tiled_pool(layer) and self._keeps_rates(layer)):
            stage.name = pool.name
            stage.pool = pool.layer
        if dropout := self._absorb_reader(stage.name, _is_dropout):
            stage.name = stage.dropout_name = dropout.name
            stage.dropout = dropout.layer if dropout.layer.training and dropout.layer.p else None
        if flatten := self._absorb_reader(stage.name, _is_flatten):
            stage.name = flatten.name
            stage.flattens = True
        return stage

    def _keeps_rates(self, pool: nn.Module) -> bool:
        """Or no one asks for them: a quantised network that trains has no stages of weights."""
        return type(pool) is not SumPool or bool(self._weights)

    def _own_source(self, name: str, layer_type: type[nn.Module]) -> Node | None:
        """That node, if it is of this type and has one reader."""
        node = self._nodes.get(name)
        is_own = node and type(node.layer) is layer_type and len(self._readers[name]) == 1
        return node if node and is_own and not is_watched(node.layer) else None

    def _own_weights(self, name: str) -> WeightStage | None:
        return self._weights.get(name) if len(self._readers[name]) == 1 else None

    def _absorb(self, *parts: Node | WeightStage | None) -> None:
        self._absorbed.update(part.name for part in parts if part)

    def _absorb_reader(self, name: str, suits: Callable[[nn.Module], bool]) -> Any:
        """The node's only reader if that `suits`, and else None. It then gets no stage of its own."""
        readers = self._readers[name]
        if len(readers) != 1 or not suits(readers[0].layer) or is_watched(readers[0].layer):
            return None
        self._absorb(readers[0])
        return readers[0]


def _with_shared_weights(stages: list[Stage]) -> list[Stage]:
    """Let weights with several readers run the kernel of the neurons among them."""
    neurons = {stage.inputs[0]: stage for stage in stages if isinstance(stage, NeuronStage)}
    return [
        SharedWeightStage(stage.name, stage.inputs, stage, None, neurons[stage.name], owns_currents=False)
        if isinstance(stage, WeightStage) and stage.name in neurons
        else stage
        for stage in stages
    ]


def weight_stage(node: Node, window: Window | None) -> WeightStage | None:
    """The stage for a weighted layer with this window, if the kernels take its tensors."""
    if window is None or is_watched(node.layer):
        return None
    layer: Any = node.layer
    tensors = [tensor for tensor in (layer.weight, layer.bias) if tensor is not None]
    if not all(type(each) in (Tensor, nn.Parameter) and each.layout == torch.strided for each in tensors):
        return None
    if isinstance(layer, IntegerWeights):  # While it trains, its weights are floats that it rounds itself.
        is_usable = layer.weight.dtype == torch.int8 and layer.weight.is_cpu
    else:
        is_usable = all(map(kernels.accepts, tensors))
    return WeightStage(node.name, node.inputs, layer, window) if is_usable else None


def _allows_fusion(neurons: nn.Module) -> bool:
    """Skip fusion if any neuron has `fused=False`, and around a framework's neurons while gradients are on.

    Both may be asked for a second derivative, which the fused stages lack.
    """
    return neurons.fused if isinstance(neurons, Neuron) else not torch.is_grad_enabled()


def _has_kernel(layer: Any) -> bool:
    return type(layer) in (LIF, IntegerLIF, SignedIF, IntegerSignedIF) and layer.step in (lif_step, signed_step)


def _is_tiled_pool(layer: Any) -> bool:
    return type(layer) in (AvgPool2d, SumPool) and bool(layer.tile_side())


def _is_dropout(layer: nn.Module) -> bool:
    return type(layer) is LockedDropout


def _is_flatten(layer: nn.Module) -> bool:
    return type(layer) is nn.Flatten and (layer.start_dim, layer.end_dim) == (1, -1)
