"""Each node in whole numbers, once the units are known."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..layers import Affine, is_weighted
from ..layers.activation import ClippedReLU
from ..layers.integer import OutputScale, with_integer_weights
from ..layers.operations import Operation
from ..layers.shape import Pack
from ..layers.totals import Accumulator, Increments
from ..layers.weighted import input_factors
from ..network.graph import Node
from ..neuron import LIF, PhaseNeuron, SignedIF
from ..neuron.base import LEAST_THRESHOLD
from ..neuron.integer import IntegerLIF, IntegerSignedIF
from ..neuron.lif import leak_of
from .rounding import rounded, rows_of
from .units import EXACT, fraction_bits_of

LARGEST_INT32 = 2**30  # With room to spare.


def in_whole_numbers(
    nodes: list[Node],
    shapes: dict[str, torch.Size],
    units: dict[str, Tensor],
    moments: dict[str, Tensor],
    bits: int,
    progress: bool,
) -> list[Node]:
    """New nodes under the same names. Each output ends in a scale, back to the float network's values."""
    units = dict(units)
    fraction_bits = fraction_bits_of(nodes)
    outputs = nodes[-1].inputs if isinstance(nodes[-1].layer, Pack) else (nodes[-1].name,)
    result = []
    skipped: dict[str, str] = {}
    for name, layer, inputs in tqdm(nodes, "quantize", unit="layer", disable=not progress, leave=False):
        before = units[inputs[0]]
        over_step = (-1, *[1] * (len(shapes[inputs[0]]) - 2))
        inputs = tuple(skipped.get(source, source) for source in inputs)
        if is_weighted(layer):
            layer = _weights(layer, before, units[name], moments.pop(name, None), bits)
        elif isinstance(layer, LIF | SignedIF):
            layer = _neurons(layer, before)
        elif isinstance(layer, PhaseNeuron):
            reach = layer.range / before.view(over_step)
            whole_reach = _whole(reach / 2**layer.length).clamp(1, LARGEST_INT32 >> layer.length) * 2**layer.length
            units[name] = (whole_reach / reach).flatten()  # The weights after it make up for that rounding.
            centre = _whole(layer.centre / before.view(over_step))
            layer = PhaseNeuron(whole_reach, centre, layer.start, layer.length, layer.fused)
        elif isinstance(layer, Accumulator):
            layer = Accumulator(
                _whole(layer.bias / units[name].view(over_step)), layer.start, layer.length, fraction_bits
            )
        elif isinstance(layer, Affine):
            layer = Affine(_whole(layer.scale * before / units[name]), _whole(layer.shift / units[name]))
            if (layer.scale == 1).all() and not layer.shift.any() and name not in outputs:  # Only the unit changes.
                skipped[name] = inputs[0]
                continue
        elif isinstance(layer, ClippedReLU) and layer.ceiling is not None:
            result.append(Node(f"{name}:relu", ClippedReLU(None), inputs))
            inputs = (f"{name}:relu",)
            layer = Operation("minimum", {}, operand1=_whole(layer.ceiling / before.view(over_step)).float())
        result.append(Node(name, layer, inputs))
    return _with_output_scales(result, outputs, units)


def _whole(x: Tensor) -> Tensor:
    return x.float().round().clamp(-LARGEST_INT32, LARGEST_INT32).int()


def _weights(layer: Any, before: Tensor, after: Tensor, moments: Tensor | None, bits: int) -> nn.Module:
    if moments is not None:  # They are of the float network's values.
        factors = input_factors(before / before.amax(), layer).expand(1, *layer.weight.shape[1:]).flatten().float()
        moments = moments / factors / factors[:, None]
    rows = rounded(rows_of(layer, before) / after[:, None], moments, bits)
    if getattr(layer, "transposed", False):
        weight = rows.reshape(layer.weight.transpose(0, 1).shape).transpose(0, 1)
    else:
        weight = rows.reshape(layer.weight.shape)
    return with_integer_weights(layer, weight, None if layer.bias is None else _whole(layer.bias / after), bits)


def _neurons(layer: LIF | SignedIF, units: Tensor) -> nn.Module:
    exact = layer.threshold.clamp(min=LEAST_THRESHOLD) / units
    threshold = _whole(exact).clamp(1, EXACT // 4)
    initial = _whole(layer.initial * threshold)
    if isinstance(layer, SignedIF):
        return IntegerSignedIF(threshold, initial, layer.fused)
    return IntegerLIF(threshold, initial, leak_of(layer), layer.gamma, layer.delay, layer.reset_mechanism, layer.fused)


def _with_output_scales(nodes: list[Node], outputs: tuple[str, ...], units: dict[str, Tensor]) -> list[Node]:
    last = nodes[-1]
    packs = isinstance(last.layer, Pack)
    body = nodes[:-1] if packs else nodes
    ends = {}
    for node in [node for node in body if node.name in outputs]:
        scale = Node(f"{node.name}:scale", OutputScale(float(units[node.name].amin())), (node.name,))
        if isinstance(node.layer, Increments):  # That stays the last node.
            place = body.index(node)
            body[place : place + 1] = [scale._replace(inputs=node.inputs), node._replace(inputs=(scale.name,))]
        else:
            body.append(scale)
            ends[node.name] = scale.name
    return [*body, last._replace(inputs=tuple(ends.get(name, name) for name in outputs))] if packs else body
