"""Move scales and shifts into neighbouring weights, so that spikes arrive as plain 0 and 1."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..graph import INPUT, WEIGHTED, Node
from ..layers import Affine, Mean, Reshape, SteadyDropout
from ..pooling import RateMaxPool

AVERAGES = (nn.AvgPool1d, nn.AvgPool2d, nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d)
Weighted = nn.Conv1d | nn.Conv2d | nn.Linear


def fold(nodes: list[Node]) -> list[Node]:
    """The same function with as few `Affine` nodes as possible. Changes the layers in place."""
    for name in [node.name for node in nodes if isinstance(node.layer, Affine)]:
        nodes = _fold_backward(nodes, name)
    for name in [node.name for node in nodes if isinstance(node.layer, Affine)]:
        nodes = _fold_forward(nodes, name)
    return nodes


def take_on_off(nodes: list[Node]) -> None:
    """Give the first layers a second, negated copy of their weights, for the OFF channels."""
    for reader in _readers(nodes, INPUT):
        layers = _weights_behind(nodes, reader, through_max=False, per_channel=True)
        if layers is None or any(getattr(layer, "groups", 1) > 1 for layer in layers):
            raise ValueError(
                f"With on_off=True the input must reach a linear layer or an ungrouped convolution first, but it "
                f"reaches '{reader.name}'. Use a signed encoder."
            )
        for layer in layers:
            layer.weight = nn.Parameter(torch.cat([layer.weight, -layer.weight], 1))
            setattr(layer, "in_features" if isinstance(layer, nn.Linear) else "in_channels", layer.weight.shape[1])


def _fold_backward(nodes: list[Node], name: str) -> list[Node]:
    layers = {node.name: node.layer for node in nodes}
    affine, (source,) = next(node[1:] for node in nodes if node.name == name)
    before = layers.get(source)
    assert isinstance(affine, Affine)
    if len(_readers(nodes, source)) > 1:
        return nodes
    if isinstance(before, Affine):
        before.scale, before.shift = before.scale * affine.scale, before.shift * affine.scale + affine.shift
    elif isinstance(before, WEIGHTED):
        if before.bias is not None or affine.shift.any():
            bias = before.weight.new_zeros(len(before.weight)) if before.bias is None else before.bias
            before.bias = nn.Parameter(bias * affine.scale + affine.shift)
        before.weight.mul_(affine.scale.view(-1, *[1] * (before.weight.ndim - 1)))
    else:
        return nodes
    return [_rewired(node, name, source) for node in nodes if node.name != name]


def _fold_forward(nodes: list[Node], name: str) -> list[Node]:
    affine, (source,) = next(node[1:] for node in nodes if node.name == name)
    assert isinstance(affine, Affine)
    if affine.shift.any() or nodes[-1].name == name:  # A shift would not reach a convolution's padding.
        return nodes
    for reader in _readers(nodes, name):
        layers = _weights_behind(nodes, reader, bool((affine.scale > 0).all()), affine.scale.numel() > 1)
        if layers is not None:
            for layer in layers:
                layer.weight.mul_(_over_inputs(affine.scale.flatten(), layer))
            nodes = [_rewired(node, name, source) if node is reader else node for node in nodes]
    return nodes if _readers(nodes, name) else [node for node in nodes if node.name != name]


def _over_inputs(scale: Tensor, layer: Weighted) -> Tensor:
    """A scale per input channel, shaped to multiply the layer's weight."""
    groups, (outputs, inputs, *kernel) = getattr(layer, "groups", 1), layer.weight.shape
    per_group = scale.repeat_interleave(groups * inputs // len(scale)).view(groups, inputs, *[1] * len(kernel))
    return per_group if groups == 1 else per_group.repeat_interleave(outputs // groups, 0)


def _weights_behind(nodes: list[Node], node: Node, through_max: bool, per_channel: bool) -> list[Weighted] | None:
    """The weighted layers that `node` leads to, if a scale passes unchanged along every path to them."""
    layer = node.layer
    if isinstance(layer, WEIGHTED):
        return [layer]
    passes = (
        isinstance(layer, (*AVERAGES, SteadyDropout))
        or (isinstance(layer, RateMaxPool) and through_max)
        or (isinstance(layer, Mean) and (1 not in layer.dims or not per_channel))
        or (isinstance(layer, Reshape) and not per_channel)
        or isinstance(layer, nn.Flatten)
    )
    if not passes or node is nodes[-1]:
        return None
    found: list[Weighted] = []
    for reader in _readers(nodes, node.name):
        layers = _weights_behind(nodes, reader, through_max, per_channel)
        if layers is None:
            return None
        found += layers
    return found


def _readers(nodes: list[Node], name: str) -> list[Node]:
    return [node for node in nodes if name in node.inputs]


def _rewired(node: Node, old: str, new: str) -> Node:
    return node._replace(inputs=tuple(new if source == old else source for source in node.inputs))
