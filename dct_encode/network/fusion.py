"""Merge a network's layers into stages for the CPU kernels, anew at each call."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import kernels
from ..layers import LockedDropout, kind_of
from ..neuron import LIF, Neurons
from ..neuron.signed import SignedIF
from ..support import modes
from ..support.modules import is_watched
from . import graph
from .graph import Node
from .stages import Firing, Weights


def fuse(nodes: Sequence[Node], x: Tensor) -> list[Node]:
    """Nodes that compute the same from inputs like `x`. Subclasses may differ, so only exact types are merged."""
    if modes.is_traced() or modes.operations_are_watched() or not kernels.accepts(x):
        return list(nodes)
    if not all(_allows_kernels(layer) for _, layer, _ in nodes if isinstance(layer, Neurons)):
        return list(nodes)
    readers: defaultdict[str, list[Node]] = defaultdict(list)
    for node in nodes:
        for source in node.inputs:
            readers[source].append(node)
    weights = {node.name: stage for node in nodes if (stage := _as_weights(node))}
    private = not modes.saved_tensors_are_hooked()

    def follower(node: Node, suits: Callable[[Any], object]) -> Node | None:
        after = readers[node.name]
        return after[0] if len(after) == 1 and suits(after[0].layer) and not is_watched(after[0].layer) else None

    fused: list[Node] = []
    merged: set[str] = set()
    for node in nodes:
        if node.name in merged:
            continue
        first = weights.get(node.name)
        neurons = (
            follower(node, _is_lif) if first else node if _is_lif(node.layer) and not is_watched(node.layer) else None
        )
        if neurons is None:
            fused.append(node._replace(layer=first) if first else node)
            continue
        pool = follower(neurons, _is_tiled)
        dropout = follower(pool or neurons, _is_dropout)
        flatten = follower(dropout or pool or neurons, _is_flatten)
        last = flatten or dropout or pool or neurons
        merged.update(each.name for each in (neurons, pool, dropout, flatten) if each)
        counted = bool(readers[last.name]) and all(reader.name in weights for reader in readers[last.name])
        fused.append(Node(last.name, Firing(first, neurons, pool, dropout, flatten, counted, private), node.inputs))
    return fused


def apply(node: Node, inputs: list[Tensor]) -> Tensor:
    """Run one node from rest, by events where that pays."""
    stage = _as_weights(node) if kernels.accepts(inputs[0]) else None
    return stage.run(inputs[0], {}) if stage else graph.apply(node.layer, *inputs)


def _as_weights(node: Node) -> Weights | None:
    window = kind_of(node.layer).window(node.layer)
    if window is None or is_watched(node.layer):
        return None
    tensors = [tensor for tensor in (node.layer.weight, node.layer.bias) if tensor is not None]
    plain = all(type(each) in (Tensor, nn.Parameter) and each.layout == torch.strided for each in tensors)
    return Weights(node.layer, window) if plain and all(map(kernels.accepts, tensors)) else None


def _allows_kernels(neurons: Any) -> bool:
    """The definition gets torch's layers around it. So do a framework's neurons, if any derivative may be asked for."""
    return bool(neurons.fused) if type(neurons) in (LIF, SignedIF) else not torch.is_grad_enabled()


def _is_lif(layer: nn.Module) -> bool:
    return type(layer) is LIF


def _is_tiled(layer: nn.Module) -> bool:
    return bool(kind_of(layer).tile_side(layer))


def _is_dropout(layer: nn.Module) -> bool:
    return type(layer) is LockedDropout


def _is_flatten(layer: nn.Module) -> bool:
    return type(layer) is nn.Flatten and (layer.start_dim, layer.end_dim) == (1, -1)
