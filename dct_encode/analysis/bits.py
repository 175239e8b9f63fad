"""How wide a quantised network's registers must be, by interval arithmetic on its layers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layers.arithmetic import Affine, LockedDropout, StepAffine, Subtract
from ..layers.integer import LARGEST_BYTE, IntegerWeights, Rounding
from ..layers.kind import is_weighted
from ..layers.operations import Operation
from ..layers.pooling import RateMaxPool
from ..layers.shape import Pack
from ..layers.totals import Accumulator, Increments
from ..layers.weighted import apply_weights
from ..network.graph import INPUT, Node
from ..network.module import SpikingNetwork, nodes_of, require_network, spike_size
from ..neuron.base import SpikingLayer
from ..neuron.general import Potential
from ..torch_utils.modules import deep_copy
from ..torch_utils.tensors import per_channel

ENDLESS = 2**31  # Stands for the steps of a stream.


def membrane_bits(net: SpikingNetwork) -> dict[str, int]:
    """For each layer of neurons in a network from `quantize`, the bits of a signed membrane that cannot overflow.

    That holds for any input spikes over `net.latency` steps. Real input needs fewer. Membranes that saturate, as
    those with analog input or a synapse do, need at most 25.

    Examples:
        >>> bits = membrane_bits(dct_encode.quantize(net, images))
        >>> list(bits), max(bits.values()) <= 25
        (['2'], True)
    """
    require_network(net, "membrane_bits")
    size = spike_size(net)
    if not size or not all(isinstance(layer, IntegerWeights) for layer in net.layers if is_weighted(layer)):
        raise ValueError("Only a quantised network's membranes have bits. Pass dct_encode.quantize(net, batches).")
    nodes = nodes_of(deep_copy(net).cpu())
    steps = net.latency or ENDLESS
    bounds = bounds_of(nodes, size.shape, steps)
    return {
        name: math.ceil(largest_membrane(layer.as_neuron(), bounds[inputs[0]], steps)).bit_length() + 1
        for name, layer, inputs in nodes
        if isinstance(layer, SpikingLayer)
    }


class Bounds(NamedTuple):
    """For each value of one sample, [1, ...], in float64."""

    low: Tensor
    high: Tensor

    @property
    def magnitude(self) -> Tensor:
        """The largest magnitude of each value."""
        return torch.maximum(-self.low, self.high)

    @property
    def peak(self) -> Tensor:
        """The largest magnitude in each channel, [C]."""
        return self.magnitude.reshape(self.low.shape[1], -1).amax(1)


@torch.no_grad()
def bounds_of(nodes: Sequence[Node], input_shape: Sequence[int], steps: int) -> dict[str, Bounds]:
    """In any of these steps, by interval arithmetic, for nodes on the CPU that `quantize` takes or gives."""
    ones = torch.ones(1, *input_shape, dtype=torch.float64, device="cpu")
    found = {INPUT: Bounds(-ones, ones)}
    for name, layer, inputs in nodes:
        if isinstance(layer, Potential):
            x = found[inputs[0]]
            reach = layer.largest_state(x.magnitude, steps) + per_channel(layer.threshold, x.low.shape)
            found[name] = Bounds(-reach, reach)
        elif not isinstance(layer, Pack):
            found[name] = _through(layer, *(found[source] for source in inputs))
    return found


def _through(layer: Any, x: Bounds, *others: Bounds) -> Bounds:
    if isinstance(layer, SpikingLayer):
        ones = torch.ones_like(x.low)
        return Bounds(ones * min(0, *layer.as_neuron().polarities), ones)
    if is_weighted(layer):
        weight = layer.weight.double()
        middle = apply_weights(layer, (x.high + x.low) / 2, weight, None if layer.bias is None else layer.bias.double())
        radius = apply_weights(layer, (x.high - x.low) / 2, weight.abs(), None)
        return Bounds(middle - radius, middle + radius)
    if isinstance(layer, Accumulator):  # The spikes' weights add up to less than 1.
        gain = 2.0**layer.fraction_bits
        return Bounds(layer.bias + gain * x.low.clamp(max=0), layer.bias + gain * x.high.clamp(min=0))
    if isinstance(layer, Affine):
        ends = layer(x.low), layer(x.high)
        return Bounds(torch.minimum(*ends), torch.maximum(*ends))
    if isinstance(layer, Rounding):
        return Bounds(torch.full_like(x.low, -LARGEST_BYTE), torch.full_like(x.low, LARGEST_BYTE))
    if isinstance(layer, StepAffine):
        scale, shift = (per_channel(each.abs().amax(0), x.low.shape) for each in (layer.scale, layer.shift))
        reach = x.magnitude * scale + shift
        return Bounds(-reach, reach)
    if isinstance(layer, Subtract):
        return Bounds(x.low - others[0].high, x.high - others[0].low)
    if isinstance(layer, Operation) and layer.name == "mul":
        corners = torch.stack([first * second for first in x for second in others[0]])
        return Bounds(corners.amin(0), corners.amax(0))
    if isinstance(layer, RateMaxPool):
        return Bounds(-layer.pool(-x.low), layer.pool(x.high))
    if isinstance(layer, LockedDropout | Increments):
        return x
    # No other layer's output falls where an input rises.
    return Bounds(*(layer(*ends) for ends in zip(x, *others, strict=True)))


def largest_membrane(neurons: Any, currents: Bounds, steps: int) -> float:
    """The largest magnitude that the membranes of integer neurons reach in this many steps."""
    return float(neurons.largest_state(currents.magnitude, steps).amax())
