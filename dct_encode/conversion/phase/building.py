"""The ANN's nodes as a phase-coded network: neurons before each weighted layer, and its running totals after it."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from ...encoding.encoder import DCTEncoder, settings_of
from ...layers import Affine, LockedDropout, RateMaxPool, SizeDependent, is_weighted, kind_of
from ...layers.kind import KINDS
from ...layers.on_rates import Product, RateActivation
from ...layers.operations import Operation
from ...layers.shape import Pack
from ...layers.totals import Accumulator, Increments
from ...layers.weighted import absorb_before, absorb_shift_before, bias_of
from ...network.graph import INPUT, Node
from ...neuron import PhaseNeuron
from ..recipes import input_units
from .measuring import Range, Site, site_of

INPUT_TOTAL = f"{INPUT}:total"


def on_values(nodes: list[Node]) -> list[Node]:
    """The same function without dropout, and with plain layers for those that work on rates."""
    renamed: dict[str, str] = {}
    plain = []
    for node in nodes:
        inputs = tuple(renamed.get(source, source) for source in node.inputs)
        if isinstance(node.layer, LockedDropout):
            renamed[node.name] = inputs[0]
        else:
            plain.append(Node(node.name, _plain(node.layer), inputs))
    return plain


def _plain(layer: Any) -> nn.Module:
    if isinstance(layer, RateActivation):
        slopes = dict(zip(["operand1"], layer.buffers(), strict=False))  # A PReLU has them.
        return Operation(layer.name, layer.settings, **slopes)
    if isinstance(layer, Product):
        return Operation("mul", {})
    if isinstance(layer, RateMaxPool):
        kind: Any = kind_of(layer)
        return Operation(kind.function, kind.describe(layer))
    if isinstance(layer, SizeDependent) and "Max" in layer.kind:
        kind = KINDS[layer.kind]
        return SizeDependent("Operation", {"name": kind.function, "settings": layer.options}, layer.shapes)
    return layer


def neurons_name(site: Site) -> str:
    """The node of a site's neurons."""
    return f"{site.source}:spikes" + ":last" * (site.axis == -1)


def build(nodes: list[Node], ranges: dict[Site, Range], encoder: DCTEncoder, example: Tensor) -> list[Node]:
    """The spiking nodes, whose windows are yet to be set. The weights are changed in place."""
    gain, offset = input_units(encoder, example.new_tensor(settings_of(encoder).spike_range), example)
    built = [
        Node(f"{INPUT}:sum", Accumulator(example.new_zeros(()), 0, 1), (INPUT,)),
        Node(INPUT_TOTAL, Affine(gain, offset), (f"{INPUT}:sum",)),
    ]
    totals = {INPUT: INPUT_TOTAL}
    # Weights can read the encoder's own spikes, unless its channels each have their own range.
    spikes = {INPUT: INPUT} if gain.numel() == 1 else {}
    for node in nodes:
        layer = node.layer
        if isinstance(layer, nn.Flatten) and node.inputs[0] in spikes:
            spikes[node.name] = f"{node.name}:input"
            built.append(Node(spikes[node.name], nn.Flatten(layer.start_dim, layer.end_dim), (spikes[node.inputs[0]],)))
        if not is_weighted(layer):
            built.append(node._replace(inputs=tuple(totals.get(source, source) for source in node.inputs)))
            continue
        site = site_of(node)
        if site.source in spikes:
            source = spikes[site.source]
            units = Range(offset, gain)
        else:
            source = neurons_name(site)
            units = ranges[site]
            if all(each.name != source for each in built):
                neurons = PhaseNeuron(units.reach, units.centre, 0, 1)
                built.append(Node(source, neurons, (totals.get(site.source, site.source),)))
        # The name stays with the weights, and the totals have the same shape.
        totals[node.name] = f"{node.name}:total"
        bias = _take_units(layer, units)
        built += [Node(node.name, layer, (source,)), Node(totals[node.name], Accumulator(bias, 0, 1), (node.name,))]
    return _with_increments(built)


def _take_units(layer: Any, units: Range) -> Tensor:
    """Fold a spike's worth into the weights. Return the bias, which is the total's start, shaped to broadcast."""
    layer.bias = nn.Parameter(bias_of(layer))
    if units.centre.any():
        absorb_shift_before(layer, units.centre.flatten())
    absorb_before(layer, units.reach.flatten())
    bias = layer.bias.detach().view(-1, *[1] * (layer.weight.ndim - 2))
    layer.bias = None
    return bias


def _with_increments(nodes: list[Node]) -> list[Node]:
    last = nodes[-1]
    if not isinstance(last.layer, Pack):
        return [*nodes, Node(":output", Increments(0, 1), (last.name,))]
    outputs = [Node(f":output{index}", Increments(0, 1), (source,)) for index, source in enumerate(last.inputs)]
    return [*nodes[:-1], *outputs, last._replace(inputs=tuple(node.name for node in outputs))]
