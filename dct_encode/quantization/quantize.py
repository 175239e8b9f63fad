"""`quantize`: simplify the graph, give each channel a unit, and round every number to it."""

from __future__ import annotations

import math

import torch

from ..data.batches import Batches, require_variety, sample_images
from ..layers import SizeDependent
from ..layers.integer import BITS
from ..network import graph
from ..network.bounds import bounds_of, largest_membrane
from ..network.graph import INPUT, Node
from ..network.input_size import InputSize
from ..network.inputs import reader_for
from ..network.module import SpikingNetwork, as_input, config_of, encoded, is_phase_coded, nodes_of, require_network
from ..neuron import Neuron
from ..support.checks import whole_number
from ..support.modes import fitting
from ..support.modules import deep_copy, device_of, require_finite
from .preparing import pools_by_size, prepared
from .rounding import input_moments
from .units import EXACT, choose_units
from .whole import in_whole_numbers

MOST_SAMPLES = 512
MOST_VALUES = 2**22  # In all calibration images together.


@fitting()
def quantize(net: SpikingNetwork, batches: Batches, bits: int = 8, *, progress: bool = True) -> SpikingNetwork:
    """A new network whose weights, biases, thresholds and membranes are whole numbers, with one scale on its logits.

    From the same input spikes it gives the same hidden spikes in any batch, on every path and in both frameworks. Its
    file is about a quarter of the size. `finetune` keeps its weights on their grid.

    Args:
        net: From `pretrained` or `fit`, or converted from a ReLU network by any recipe.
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
    if whole_number("bits", bits, least=BITS[0]) not in BITS:
        raise ValueError(f"bits must be from {BITS[0]} to {BITS[-1]}, but got {bits}.")
    require_finite(net)
    device = device_of(net)
    source = deep_copy(net).float().eval()
    images = sample_images(batches, reader_for(net), MOST_SAMPLES)[0].float()
    images = images[:: math.ceil(images.numel() / MOST_VALUES)]
    with encoded(source, images[:1]) as spikes:
        example = as_input(source, spikes)
        shapes = graph.shapes_in(nodes_of(source), example)
    own = graph.at_one_size(nodes_of(source), example)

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
    nodes = in_whole_numbers(nodes, shapes, units, moments, bits, progress)
    if not is_phase_coded(net):
        _require_exact(nodes, shapes[INPUT][1:], steps)

    config = config_of(net)
    before = config.input_size or InputSize(())
    follows_size = any(isinstance(layer, SizeDependent) or pools_by_size(layer) for layer in net.layers)
    size = InputSize(tuple(images.shape[1:]), before.fixed or follows_size or bool(before.conditions))
    config = config._replace(input_size=size, earlier_whiten=None)
    return SpikingNetwork(source.encoder, nodes, *config).to(device).eval()


def _require_exact(nodes: list[Node], input_shape: torch.Size, steps: int) -> None:
    bounds = bounds_of(nodes, input_shape)
    for name, layer, inputs in nodes:
        if isinstance(layer, Neuron) and largest_membrane(layer, bounds[inputs[0]], steps) > EXACT:
            raise ValueError(f"The membranes of '{name}' could outgrow 2^24, and be rounded. Use fewer bits.")
