"""Fuse a network's nodes into stages for the CPU kernels, anew at each call, so that the network stays as it is.

A subclass may have other dynamics, and a hook expects its layer to be called. So only exact types without hooks fuse.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...layers import AvgPool2d, LockedDropout
from ...layers.weighted import PositionwiseLinear
from ...network.graph import Node, Stage
from ...neuron import LIF, Neuron
from ...support import modes
from ...support.modules import is_watched
from . import kernels
from .kernels.geometry import Window
from .sparse_conv import window_of
from .stages import LIFStage, PositionwiseStage, WeightLIFStage, WeightStage


def plan(nodes: Sequence[Node], x: Tensor) -> Sequence[Stage]:
    """Replaces `network.graph.plan`."""
    if modes.is_traced() or modes.operations_are_watched():
        return nodes
    if not all(_allows_fusion(node.layer) for node in nodes if node.fires):
        return nodes
    return _Planner(nodes).stages()


class _Planner:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self._nodes = nodes
        self._weights = {node.name: stage for node in nodes if (stage := _weight_stage(node, window_of(node.layer)))}
        self._absorbed: set[str] = set()
        self._readers: defaultdict[str, list[Node]] = defaultdict(list)
        for node in nodes:
            for source in node.inputs:
                self._readers[source].append(node)

    def stages(self) -> list[Stage]:
        owns_currents = not modes.saved_tensors_are_hooked()
        stages: list[Stage] = []
        for node in self._nodes:
            if node.name in self._absorbed:
                continue
            weights = self._weights.get(node.name)
            if weights and (reader := self._absorb_reader(node.name, _is_lif)):
                neurons = self._lif_stage(reader)
                stages.append(WeightLIFStage(neurons.name, node.inputs, weights, neurons, owns_currents))
            elif _is_lif(node.layer) and not is_watched(node.layer):
                stages.append(self._lif_stage(node))
            elif type(node.layer) is PositionwiseLinear and (linear := _weight_stage(node, Window())):
                stages.append(PositionwiseStage(node.name, node.inputs, linear))
            else:
                stages.append(weights or node)
        return stages

    def _lif_stage(self, node: Any) -> LIFStage:
        stage = LIFStage(node.name, node.inputs, node.name, node.layer)
        if pool := self._absorb_reader(stage.name, _is_tiled_pool):
            stage.name = pool.name
            stage.pool = pool.layer
        if dropout := self._absorb_reader(stage.name, _is_dropout):
            stage.name = stage.dropout_name = dropout.name
            stage.dropout = dropout.layer if dropout.layer.training and dropout.layer.p else None
        if flatten := self._absorb_reader(stage.name, _is_flatten):
            stage.name = flatten.name
            stage.flattens = True
        readers = self._readers[stage.name]
        stage.emits_counts = bool(readers) and all(reader.name in self._weights for reader in readers)
        return stage

    def _absorb_reader(self, name: str, suits: Callable[[nn.Module], bool]) -> Any:
        """The node's only reader if that `suits`, and else None. It then gets no stage of its own."""
        readers = self._readers[name]
        if len(readers) != 1 or not suits(readers[0].layer) or is_watched(readers[0].layer):
            return None
        self._absorbed.add(readers[0].name)
        return readers[0]


def _weight_stage(node: Node, window: Window | None) -> WeightStage | None:
    if window is None or is_watched(node.layer):
        return None
    tensors: list[Any] = [tensor for tensor in (node.layer.weight, node.layer.bias) if tensor is not None]
    plain = all(type(each) in (Tensor, nn.Parameter) and each.layout == torch.strided for each in tensors)
    if not (plain and all(map(kernels.accepts, tensors))):
        return None
    return WeightStage(node.name, node.inputs, node.layer, window)


def _allows_fusion(neurons: nn.Module) -> bool:
    """Skip fusion if any neuron has `fused=False`, and around a framework's neurons while gradients are on.

    Both may be asked for a second derivative, which the fused stages lack.
    """
    return neurons.fused if isinstance(neurons, Neuron) else not torch.is_grad_enabled()


def _is_lif(layer: nn.Module) -> bool:
    return type(layer) is LIF


def _is_tiled_pool(layer: nn.Module) -> bool:
    return type(layer) is AvgPool2d and bool(layer.tile_side())


def _is_dropout(layer: nn.Module) -> bool:
    return type(layer) is LockedDropout


def _is_flatten(layer: nn.Module) -> bool:
    return type(layer) is nn.Flatten and (layer.start_dim, layer.end_dim) == (1, -1)
