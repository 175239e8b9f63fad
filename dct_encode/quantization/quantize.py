"""`quantize`: simplify the graph, give each channel a unit, and round every number to it."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..analysis.bits import bounds_of, largest_membrane
from ..checks import checked_int
from ..data.batches import Batches, require_variety, sample_images
from ..layers.activation import ClippedReLU
from ..layers.arithmetic import Affine
from ..layers.integer import BITS, OutputScale, with_integer_weights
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
    nodes_of,
    reader_for,
    require_network,
    require_no_hooks,
)
from ..network.readout import is_function_of_each_step
from ..neuron.base import MIN_THRESHOLD, Neuron
from ..neuron.general import GeneralSettings
from ..neuron.lif import LEAK_STEPS, LIF, IntegerLIF, leak_of
from ..neuron.phase import PhaseNeuron
from ..neuron.signed import IntegerSignedIF, SignedIF
from ..torch_utils.internals import calibrating
from ..torch_utils.modules import deep_copy, device_of, require_finite
from .preparing import pools_by_size, prepared
from .rounding import input_moments, rounded, rows_of
from .units import EXACT, choose_units, fraction_bits_of

MAX_SAMPLES = 512
FINE_THRESHOLD = 1024
MAX_VALUES = 2**22  # In all calibration images together.
MAX_INT32 = 2**30  # With room to spare.


@calibrating()
def quantize(net: SpikingNetwork, batches: Batches, bits: int = 8, *, progress: bool = True) -> SpikingNetwork:
    """A new network whose weights, biases, thresholds and membranes are integers, with one scale on its logits.

    From the same input spikes it gives the same hidden spikes in any batch, on every path and in both frameworks. Its
    file is about a quarter of the size. `finetune` keeps its weights on their grid.

    Args:
        net: From `pretrained`, `fit` or `from_native`, or converted from a ReLU network by any recipe.
        batches: Some images, in any form that `convert` takes. Below 8 bits, each weight's rounding error is made up
            for by the others on these. A network with a global average then takes only their size.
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
    images = sample_images(batches, reader_for(net), MAX_SAMPLES)[0].float()
    images = images[:: math.ceil(images.numel() / MAX_VALUES)]
    example = example_spikes(source, images)
    shapes = graph.shapes_in(nodes_of(source), example)
    own = graph.at_one_size(nodes_of(source), example)
    last_function = [own.pop()] if is_function_of_each_step(own[-1].layer) else []  # It follows the output's scale.

    # 1. Turn averages into sums, and refuse what has no integer form.
    nodes = prepared(own, shapes, example)
    shapes = graph.shapes_in(nodes, example)

    # 2. See what each weighted layer reads.
    if bits < BITS[-1]:
        require_variety(images)
    moments = input_moments(source, nodes, images, progress) if bits < BITS[-1] else {}

    # 3. Choose what a 1 stands for in each channel. Currents that are added must agree on that.
    for node in nodes:
        node.layer.cpu()
    steps = 1 if is_phase_coded(net) else net.latency
    units = choose_units(nodes, shapes, bits, steps)

    # 4. Round.
    nodes = to_integers(nodes, shapes, units, moments, bits, progress)
    if not is_phase_coded(net):
        _require_exact(nodes, shapes[INPUT][1:], steps)
    nodes += [node._replace(inputs=(nodes[-1].name,)) for node in last_function]

    config = config_of(net)
    before = config.input_size or InputSize(())
    follows_size = any(isinstance(layer, SizeDependent) or pools_by_size(layer) for layer in net.layers)
    size = InputSize(tuple(images.shape[1:]), before.fixed or follows_size or bool(before.conditions))
    return SpikingNetwork(source.encoder, nodes, *config._replace(input_size=size)).to(device).eval()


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
        elif isinstance(layer, LIF | SignedIF | GeneralSettings):
            layer = _neurons(layer, before)
        elif isinstance(layer, PhaseNeuron):
            reach = layer.range / before.view(over_step)
            integer_reach = _as_int(reach / 2**layer.length).clamp(1, MAX_INT32 >> layer.length) * 2**layer.length
            units[name] = (integer_reach / reach).flatten()  # The weights after it make up for that rounding.
            centre = _as_int(layer.centre / before.view(over_step))
            layer = PhaseNeuron(integer_reach, centre, layer.start, layer.length, layer.fused)
        elif isinstance(layer, Accumulator):
            layer = Accumulator(
                _as_int(layer.bias / units[name].view(over_step)), layer.start, layer.length, fraction_bits
            )
        elif isinstance(layer, Affine):
            layer = Affine(_as_int(layer.scale * before / units[name]), _as_int(layer.shift / units[name]))
            if (layer.scale == 1).all() and not layer.shift.any() and name not in outputs:  # Only the unit changes.
                skipped[name] = inputs[0]
                continue
        elif isinstance(layer, ClippedReLU) and layer.ceiling is not None:
            result.append(Node(f"{name}:relu", ClippedReLU(None), inputs))
            inputs = (f"{name}:relu",)
            layer = Operation("minimum", {}, operand1=_as_int(layer.ceiling / before.view(over_step)).float())
        result.append(Node(name, layer, inputs))
    return _with_output_scales(result, outputs, units)


def _as_int(x: Tensor) -> Tensor:
    return x.float().round().clamp(-MAX_INT32, MAX_INT32).int()


def _weights(layer: Any, before: Tensor, after: Tensor, moments: Tensor | None, bits: int) -> nn.Module:
    if moments is not None:  # They are of the float network's values.
        factors = input_factors(before / before.amax(), layer).expand(1, *layer.weight.shape[1:]).flatten().float()
        moments = moments / factors / factors[:, None]
    rows = rounded(rows_of(layer, before) / after[:, None], moments, bits)
    if getattr(layer, "transposed", False):
        weight = rows.reshape(layer.weight.transpose(0, 1).shape).transpose(0, 1)
    else:
        weight = rows.reshape(layer.weight.shape)
    return with_integer_weights(layer, weight, None if layer.bias is None else _as_int(layer.bias / after), bits)


def _neurons(layer: LIF | SignedIF | GeneralSettings, units: Tensor) -> nn.Module:
    exact = layer.threshold.clamp(min=MIN_THRESHOLD) / units
    # Rounding down decides a tie as the float did. But a small threshold is also what a spike takes off.
    threshold = _as_int(torch.where(exact > FINE_THRESHOLD, (exact * (1 + 1e-8)).floor(), exact)).clamp(1, EXACT // 4)
    if isinstance(layer, GeneralSettings):
        return type(layer)(
            threshold, _as_int(layer.leak * LEAK_STEPS), _as_int(layer.initial / units), layer.reset_rule
        )
    initial = _as_int(layer.initial * threshold)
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
