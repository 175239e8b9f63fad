"""How wide a quantised network's registers must be."""

from __future__ import annotations

import math

from ..layers import is_weighted
from ..layers.integer import IntegerWeights
from ..network.bounds import bounds_of, largest_membrane
from ..network.module import SpikingNetwork, config_of, nodes_of, require_network, spike_size
from ..neuron import SpikingLayer
from ..support.modules import deep_copy


def membrane_bits(net: SpikingNetwork) -> dict[str, int]:
    """For each layer of neurons in a network from `quantize`, the bits of a signed membrane that cannot overflow.

    That holds for any input spikes over `net.latency` steps. Real input needs fewer.

    Examples:
        >>> bits = membrane_bits(dct_encode.quantize(net, images))
        >>> list(bits), max(bits.values()) <= 25
        (['2'], True)
    """
    require_network(net, "membrane_bits")
    size = config_of(net).input_size
    if not size or not all(isinstance(layer, IntegerWeights) for layer in net.layers if is_weighted(layer)):
        raise ValueError("Only a quantised network's membranes have bits. Pass dct_encode.quantize(net, batches).")
    nodes = nodes_of(deep_copy(net).cpu())
    bounds = bounds_of(nodes, spike_size(net, size).shape)
    return {
        name: math.ceil(largest_membrane(layer.as_neuron(), bounds[inputs[0]], net.latency)).bit_length() + 1
        for name, layer, inputs in nodes
        if isinstance(layer, SpikingLayer)
    }
