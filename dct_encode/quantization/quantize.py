"""`quantize`: simplify the graph, give each channel a unit, and round every number to it."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..analysis.bits import bounds_of, largest_membrane
from ..checks import Refusals, checked_int
from ..data.batches import Batches, require_variety
from ..encoding.base import ForeignEncoder, as_encoder
from ..layers.activation import ClippedReLU
from ..layers.arithmetic import Affine, StepAffine
from ..layers.integer import BITS, BYTES, LARGEST_BYTE, OutputScale, Rounding, with_integer_weights
from ..layers.kind import is_weighted
from ..layers.operations import Operation
from ..layers.shape import Pack
from ..layers.sized import SizeDependent
from ..layers.totals import Accumulator, Increments
from ..layers.weighted import input_factors
from ..network import graph
from ..network.graph import INPUT, InputSize, Node
from ..network.module import (
    SpikingNetwork,
    config_of,
    example_spikes,
    is_phase_coded,
    map_spikes,
    nodes_of,
    require_network,
    require_no_hooks,
    sample_inputs,
)
from ..network.readout import is_function_of_each_step
from ..neuron.base import Neuron, as_int
from ..neuron.general import Potential
from ..neuron.phase import PhaseNeuron
from ..torch_utils.internals import calibrating
from ..torch_utils.modules import deep_copy, device_of, require_finite
from .preparing import pools_by_size, prepared
from .rounding import input_moments, rounded, rows_of
from .units import EXACT, choose_units, fraction_bits_of, is_integer_filter

MAX_SAMPLES = 512
MAX_VALUES = 2**22  # In all calibration images together.


@calibrating()
def quantize(net: SpikingNetwork, batches: Batches, bits: int = 8, *, progress: bool = True) -> SpikingNetwork:
    """A new network whose weights, biases, thresholds and membranes are integers, with one scale on its logits.

    From the same input spikes it gives the same hidden spikes in any batch, on every path and in both frameworks. Its
    file is about a quarter of the size. `finetune` keeps its weights on their grid.

    Args:
        net: From `pretrained`, `fit` or `from_native`, or converted from a ReLU network by any recipe.
        batches: Some inputs, in any form that `convert` takes. Below 8 bits, each weight's rounding error is made up
            for by the others on these. Analog input is rounded to 8 bits over their range, and clipped beyond it. A
            network with a global average then takes only their size.
        bits: Of each weight, with its sign: 2 to 8.
        progress: Show a progress bar.

    Examples:
        >>> small = quantize(net, images, bits=4)
        >>> weight = small.named_layers()["1"].weight
        >>> weight.dtype, int(weight.abs().max()), small(images).shape
        (torch.int8, 7, torch.Size([32, 10]))
    """
    require_network(net, "quantize")
    if checked_int("bits", bits, minimum=BITS[0]) not in BITS:
        raise ValueError(f"bits must be from {BITS[0]} to {BITS[-1]}, but got {bits}.")
    require_finite(net)
    require_no_hooks(net, "quantize", net.layers.modules())
    device = device_of(net)
    source = deep_copy(net).float().eval()
    images = sample_inputs(net, batches, MAX_SAMPLES).float()
    images = images[:: math.ceil(images.numel() / MAX_VALUES)]
    example = example_spikes(source, images)
    own = graph.at_one_size(nodes_of(source), example)
    last_function = [own.pop()] if is_function_of_each_step(own[-1].layer) else []  # It follows the output's scale.

    # 1. Turn analog input into bytes and averages into sums, and refuse what has no integer form.
    peaks, are_whole = _analog_peaks(source, own, images)
    if INPUT in peaks:
        own = _reading_bytes(own, peaks.pop(INPUT), are_whole, example)
    nodes = prepared(own, graph.shapes_in(own, example), example, peaks)
    shapes = graph.shapes_in(nodes, example)

    # 2. See what each weighted layer reads.
    if bits < BITS[-1]:
        require_variety(images)
    moments = input_moments(source, nodes, images, progress) if bits < BITS[-1] else {}

    # 3. Choose what a 1 stands for in each channel. Currents that are added must agree on that.
    for node in nodes:
        node.layer.cpu()
    # The worst case bounds the membranes only for a few steps of spikes. Elsewhere they get a limit, and saturate.
    has_other_input = not net.latency or any(isinstance(node.layer, Rounding) for node in nodes)
    saturates = has_other_input or any(getattr(node.layer, "decay", None) is not None for node in nodes)
    steps = 1 if is_phase_coded(net) or saturates else net.latency
    units = choose_units(nodes, shapes, bits, steps)

    # 4. Round.
    nodes = to_integers(nodes, shapes, units, moments, bits, saturates, progress)
    if not (is_phase_coded(net) or saturates):
        _require_exact(nodes, shapes[INPUT][1:], steps)
    nodes += [node._replace(inputs=(nodes[-1].name,)) for node in last_function]

    config = config_of(net)
    before = config.input_size or InputSize(())
    follows_size = any(isinstance(layer, SizeDependent) or pools_by_size(layer) for layer in net.layers)
    size = InputSize(tuple(images.shape[1:]), before.fixed or follows_size or bool(before.conditions))
    return SpikingNetwork(source.encoder, nodes, *config._replace(input_size=size, frozen=())).to(device).eval()


def _analog_peaks(net: SpikingNetwork, nodes: list[Node], images: Tensor) -> tuple[dict[str, float], bool]:
    """The largest magnitude of any synapse filter, and of the input unless that is spikes; and whether it is whole."""
    encoder = as_encoder(net.encoder)
    filters = {node.name for node in nodes if getattr(node.layer, "reset_rule", "") == "hold"}
    if encoder.fires and not filters:
        return {}, True
    peaks = dict.fromkeys([INPUT, *filters], 0.0)

    def measure(float_nodes: list[Node], x: Tensor, checkpoint_steps: int | None) -> bool:
        outputs = {node.name: output for node, output in graph.walk(graph.needed_for(nodes, filters), x, {})}
        peaks.update({name: max(peak, float(outputs.get(name, x).abs().amax())) for name, peak in peaks.items()})
        return x.equal(x.round())

    are_whole = all(map_spikes(net, images, measure))
    if encoder.fires or (isinstance(encoder, ForeignEncoder) and are_whole and peaks[INPUT] <= 1):
        del peaks[INPUT]
    elif not peaks[INPUT]:
        raise ValueError("The inputs are all 0, which says nothing about their range. Pass real training inputs.")
    return peaks, are_whole


def _reading_bytes(nodes: list[Node], peak: float, are_whole: bool, like: Tensor) -> list[Node]:
    """Counts of events stay as they are. Other values are spread over a byte."""
    factor = 1.0 if are_whole and peak <= LARGEST_BYTE else LARGEST_BYTE / peak
    rounding = Node(BYTES, Rounding(factor), (INPUT,))
    unit = Node(":unit", Affine(like.new_tensor(1 / factor), like.new_zeros(())), (rounding.name,))
    return [rounding, unit, *(graph.rewired(node, INPUT, unit.name) for node in nodes)]


def _require_exact(nodes: list[Node], input_shape: torch.Size, steps: int) -> None:
    bounds = bounds_of(nodes, input_shape, steps)
    for name, layer, inputs in nodes:
        if isinstance(layer, Neuron) and largest_membrane(layer, bounds[inputs[0]], steps) > EXACT:
            raise ValueError(f"The membranes of '{name}' could outgrow 2^24, and be rounded. Use fewer bits.")


def to_integers(
    nodes: list[Node],
    shapes: dict[str, torch.Size],
    units: dict[str, Tensor],
    moments: dict[str, Tensor],
    bits: int,
    saturates: bool,
    progress: bool,
) -> list[Node]:
    """New nodes under the same names. Each output ends in a scale, back to the float network's values."""
    units = dict(units)
    fraction_bits = fraction_bits_of(nodes)
    outputs = nodes[-1].inputs if isinstance(nodes[-1].layer, Pack) else (nodes[-1].name,)
    result = []
    refusals = Refusals()
    skipped: dict[str, str] = {}
    for name, layer, inputs in tqdm(nodes, "quantize", unit="layer", disable=not progress, leave=False):
        before = units[inputs[0]]
        over_step = (-1, *[1] * (len(shapes[inputs[0]]) - 2))
        inputs = tuple(skipped.get(source, source) for source in inputs)
        if is_weighted(layer):
            layer = _weights(layer, before, units[name], moments.pop(name, None), bits)
        elif isinstance(layer, Neuron | Potential) and not is_integer_filter(layer):
            with refusals.catching(name, type(layer).__name__):
                integer: Any = layer.integer_form(before.view(over_step), bits, saturates)
                if isinstance(layer, PhaseNeuron):  # The weights after it make up for the rounding of its range.
                    units[name] = (integer.range / (layer.range / before.view(over_step))).flatten()
                layer = integer
        elif isinstance(layer, StepAffine):
            layer = StepAffine(as_int(layer.scale), as_int(layer.shift / before))
        elif isinstance(layer, Accumulator):
            layer = Accumulator(
                as_int(layer.bias / units[name].view(over_step)), layer.start, layer.length, fraction_bits
            )
        elif isinstance(layer, Affine):
            layer = Affine(as_int(layer.scale * before / units[name]), as_int(layer.shift / units[name]))
            if (layer.scale == 1).all() and not layer.shift.any() and name not in outputs:  # Only the unit changes.
                skipped[name] = inputs[0]
                continue
        elif isinstance(layer, ClippedReLU) and layer.ceiling is not None:
            result.append(Node(f"{name}:relu", ClippedReLU(None), inputs))
            inputs = (f"{name}:relu",)
            layer = Operation("minimum", {}, operand1=as_int(layer.ceiling / before.view(over_step)).float())
        result.append(Node(name, layer, inputs))
    refusals.raise_if_any("Cannot quantize")
    return _with_output_scales(result, outputs, units)


def _weights(layer: Any, before: Tensor, after: Tensor, moments: Tensor | None, bits: int) -> nn.Module:
    if moments is not None:  # They are of the float network's values.
        factors = input_factors(before / before.amax(), layer).expand(1, *layer.weight.shape[1:]).flatten().float()
        moments = moments / factors / factors[:, None]
    rows = rounded(rows_of(layer, before) / after[:, None], moments, bits)
    if getattr(layer, "transposed", False):
        weight = rows.reshape(layer.weight.transpose(0, 1).shape).transpose(0, 1)
    else:
        weight = rows.reshape(layer.weight.shape)
    return with_integer_weights(layer, weight, None if layer.bias is None else as_int(layer.bias / after), bits)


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
