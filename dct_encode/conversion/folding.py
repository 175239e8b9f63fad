"""Move scales and shifts into neighbouring weights, so that spikes arrive as plain 0 and 1."""

from typing import Any

import torch
from torch import Tensor, nn

from ..layers.activation import Product, RateActivation
from ..layers.arithmetic import Affine, LockedDropout, StepDropout
from ..layers.kind import KINDS, is_weighted, kind_of
from ..layers.operations import Operation
from ..layers.pooling import RateMaxPool
from ..layers.sized import SizeDependent
from ..layers.weighted import absorb_before, absorb_shift_before, add_negated_inputs, has_rows, pads_with_zeros
from ..network.graph import INPUT, Node, rewired


def fold(nodes: list[Node]) -> list[Node]:
    """The same function with as few `Affine` nodes as possible. Changes the layers in place."""
    for name in [node.name for node in nodes if isinstance(node.layer, Affine)]:
        nodes = _fold_backward(nodes, name)
    for name in [node.name for node in nodes if isinstance(node.layer, Affine)]:
        nodes = _fold_forward(nodes, name)
    return nodes


def fold_input_offset(nodes: list[Node]) -> None:
    """Move the encoder's offsets, which the first node undoes, into the biases after it, where that is exact."""
    name, affine, _ = nodes[0]
    if not isinstance(affine, Affine) or not affine.shift.any():
        return
    while (readers := _readers(nodes, name)) and [type(node.layer) for node in readers] == [nn.Flatten]:
        name = readers[0].name
    if readers and all(has_rows(node.layer) and not pads_with_zeros(node.layer) for node in readers):
        for node in readers:
            absorb_shift_before(node.layer, affine.shift)
        affine.shift = affine.shift.new_zeros(())


def take_on_off(nodes: list[Node]) -> None:
    """Give the first layers a second, negated copy of their weights, for the OFF channels."""
    for reader in _readers(nodes, INPUT):
        layers = _weights_behind(nodes, reader, torch.tensor([1, -1]))
        if layers is None or not all(map(has_rows, layers)):
            raise ValueError(
                f"With on_off=True the input must reach a linear layer or an ungrouped convolution first, but it "
                f"reaches '{reader.name}'. Use a signed encoder."
            )
        for layer in layers:
            add_negated_inputs(layer)


def _fold_backward(nodes: list[Node], name: str) -> list[Node]:
    layers = {node.name: node.layer for node in nodes}
    affine, (source,) = next(node[1:] for node in nodes if node.name == name)
    before = layers.get(source)
    assert isinstance(affine, Affine)
    if before is None or len(_readers(nodes, source)) > 1:
        return nodes
    if not kind_of(before).absorb_after(before, affine.scale, affine.shift):
        return nodes
    return [rewired(node, name, source) for node in nodes if node.name != name]


def _fold_forward(nodes: list[Node], name: str) -> list[Node]:
    affine, (source,) = next(node[1:] for node in nodes if node.name == name)
    assert isinstance(affine, Affine)
    if affine.shift.any() or nodes[-1].name == name:  # A shift would not reach a convolution's padding.
        return nodes
    for reader in _readers(nodes, name):
        layers = _weights_behind(nodes, reader, affine.scale)
        if layers is not None:
            for layer in layers:
                absorb_before(layer, affine.scale.flatten())
            nodes = [rewired(node, name, source) if node is reader else node for node in nodes]
    return nodes if _readers(nodes, name) else [rewired(node, name, source) for node in nodes if node.name != name]


def _weights_behind(nodes: list[Node], node: Node, scale: Tensor) -> list[nn.Module] | None:
    """The weighted layers that `node` leads to, if a scale passes unchanged along every path to them."""
    layer = node.layer
    if is_weighted(layer):
        return [layer] if kind_of(layer).takes_scale(layer, scale) else None
    if not kind_of(layer).passes_scale(layer, scale) or node is nodes[-1]:
        return None
    found: list[nn.Module] = []
    for reader in _readers(nodes, node.name):
        layers = _weights_behind(nodes, reader, scale)
        if layers is None:
            return None
        found += layers
    return found


def _readers(nodes: list[Node], name: str) -> list[Node]:
    return [node for node in nodes if name in node.value_inputs]


def for_each_step(layer: Any) -> nn.Module:
    """In place of a layer that works on rates, the one that applies its function to each step's own values."""
    if isinstance(layer, RateActivation):
        slopes = dict(zip(["operand1"], layer.buffers(), strict=False))  # A PReLU has them.
        return Operation(layer.name, layer.settings, **slopes)
    if type(layer) is LockedDropout:
        return StepDropout(layer.p, layer.channels)
    if isinstance(layer, Product):
        return Operation("mul", {})
    if isinstance(layer, RateMaxPool):
        kind: Any = kind_of(layer)
        return Operation(kind.function, kind.describe(layer))
    if isinstance(layer, SizeDependent) and "Max" in layer.kind:
        kind = KINDS[layer.kind]
        return SizeDependent("Operation", {"name": kind.function, "settings": layer.options}, layer.shapes)
    return layer
