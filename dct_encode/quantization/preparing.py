"""Bring a float network's nodes into the few forms that have integers."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..checks import Refusals, UnsupportedError
from ..layers.activation import ClippedReLU
from ..layers.arithmetic import Add, Affine, LockedDropout, Scale, StepAffine, Subtract
from ..layers.integer import INTEGER_TYPES, LARGEST_BYTE, IntegerWeights, Rounding, SumPool
from ..layers.kind import KINDS, is_weighted, kind_of, title_of
from ..layers.operations import Operation
from ..layers.pooling import ADAPTIVE_AVERAGES, AVERAGES, Mean, RateMaxPool, Sum, summed_window
from ..layers.shape import MOVES, Interpolate, Pack, Pad
from ..layers.totals import Accumulator, Increments
from ..layers.weighted import with_weights
from ..network.graph import Node, readers_of
from ..neuron.base import NEURON_KINDS, SpikingLayer, as_int, has_dynamics_of
from ..neuron.general import Potential
from ..neuron.general_step import LEAK_STEPS

AS_THEY_ARE = (*MOVES, Add, Subtract, Affine, RateMaxPool, ClippedReLU, Accumulator, Increments, Potential, Pack)
STEP_FACTOR = 64  # The largest of the whole numbers that a batch norm for each step multiplies by.
FILTER_FRACTION = 256  # A synapse filter's state is this much finer than its output.
FILTER_ROOM = 1.5  # For values beyond those that were measured.
ONLY_RELU = (
    "It computes with floats, and has no integer form. quantize takes neurons, ReLU and ReLU6, convolutions, linear "
    "layers, batch norm, pooling and shortcuts. Keep the float network, or build the model from those."
)


def pools_by_size(layer: nn.Module) -> bool:
    """Whether the number of values that it averages follows the input's size."""
    return isinstance(layer, (*ADAPTIVE_AVERAGES, Mean))


def prepared(nodes: list[Node], shapes: dict[str, torch.Size], like: Tensor, peaks: dict[str, float]) -> list[Node]:
    """The same function, with plain copies of the weights, and a sum and a scale for each average.

    `peaks` has the largest value of each synapse filter. Those become integers here, as they feed weights.
    """
    result: list[Node] = []
    refusals = Refusals()
    spikes = {node.name for node in nodes if node.fires and node.layer.as_neuron().polarities == (1,)}  # type: ignore[operator]
    for name, layer, inputs in nodes:
        with refusals.catching(name, title_of(layer)):
            if name in peaks:
                *firsts, last = _filter_parts(layer, peaks[name], inputs[0] in spikes, like)
            else:
                *firsts, last = _parts(layer, shapes[inputs[0]], shapes.get(name), like)
            for part in firsts:
                result.append(Node(f"{name}:{type(part).__name__.lower()}", part.eval(), inputs))
                inputs = (result[-1].name,)
            result.append(Node(name, last.eval(), inputs))
    refusals.raise_if_any("Cannot quantize")
    return _with_merged_linears(result)


def _with_merged_linears(nodes: list[Node]) -> list[Node]:
    """Two linear layers in a row become one, as integer weights read no currents. A recurrent container has such."""
    readers = readers_of(nodes)
    merged = {node.name: node for node in nodes}
    for name, second, (source, *_) in nodes:
        first: Any = merged[source].layer if source in merged else None
        if type(first) is type(second) is nn.Linear and len(readers[source]) == 1:
            bias = second.bias if first.bias is None else second(first.bias)
            both = nn.Linear(first.in_features, second.out_features, device="meta")
            merged[name] = Node(name, with_weights(both, second.weight @ first.weight, bias), merged.pop(source).inputs)
    return list(merged.values())


def _parts(layer: Any, shape: torch.Size, output: Any, like: Tensor) -> list[nn.Module]:
    def scale(factor: float) -> nn.Module:
        return Affine(like.new_tensor(factor), like.new_zeros(()))

    if isinstance(layer, SpikingLayer):
        neurons = layer.as_neuron()
        if any(has_dynamics_of(neurons, kind) for kind in NEURON_KINDS.values()):
            return [neurons]
    if isinstance(layer, IntegerWeights):
        raise UnsupportedError("It is quantised already. Pass the float network.")
    kind = kind_of(layer)
    options = kind.describe(layer) if kind.name in KINDS else None
    if options is None or isinstance(layer, SpikingLayer):
        raise UnsupportedError(ONLY_RELU)
    if is_weighted(layer):
        if kind.layer_type not in INTEGER_TYPES or (getattr(layer, "transposed", False) and layer.groups > 1):
            raise UnsupportedError(ONLY_RELU)
        tensors = kind.saved_tensors(layer)  # Without any pruning mask or parametrisation.
        plain = kind.build(options, tensors)
        plain.load_state_dict(tensors, assign=True)
        return [plain]
    if isinstance(layer, LockedDropout):
        return [LockedDropout(0)]  # Its scaling would make fractions.
    if isinstance(layer, Rounding):
        return [layer]
    if isinstance(layer, StepAffine):
        unit = layer.scale.abs().amax(0).clamp(min=1e-30) / STEP_FACTOR
        return [StepAffine((layer.scale / unit).round(), layer.shift / unit), Affine(unit, like.new_zeros(()))]
    if isinstance(layer, Scale):
        return [scale(layer.factor)]
    if isinstance(layer, (*AVERAGES, *ADAPTIVE_AVERAGES, Mean)):
        sums, divisor = _as_sums(layer, shape, output)
        return [*sums, scale(1 / divisor)] if divisor != 1 else sums
    is_nearest = isinstance(layer, Interpolate) and layer.options.get("mode", "nearest").startswith("nearest")
    is_exact = isinstance(layer, Operation) and layer.keeps_spikes
    if is_nearest or is_exact or isinstance(layer, AS_THEY_ARE) or (isinstance(layer, Pad) and not layer.value):
        return [layer]
    raise UnsupportedError(ONLY_RELU)


def _filter_parts(layer: Any, peak: float, reads_spikes: bool, like: Tensor) -> list[nn.Module]:
    if not reads_spikes:
        raise UnsupportedError(
            "It multiplies its state by its input, which must be spikes. Put it right after neurons."
        )
    gain = max(1, int(LARGEST_BYTE * FILTER_FRACTION / (FILTER_ROOM * max(peak, 1))))
    leak = as_int(layer.channel_constants(1).leak * LEAK_STEPS)
    integer = Potential(torch.ones_like(leak), leak, 0, "hold", gain=gain, limit=LARGEST_BYTE * FILTER_FRACTION)
    unit = Affine(like.new_tensor(FILTER_FRACTION / gain), like.new_zeros(()))
    return [integer.to(like.device), Rounding(1 / FILTER_FRACTION), unit]


def _as_sums(layer: Any, shape: torch.Size, output: torch.Size) -> tuple[list[nn.Module], int]:
    """Layers that add up each window, and what their output is to be divided by."""
    sides = shape[2:]
    no_padding = [0] * len(sides)
    if isinstance(layer, Mean):
        count = 1 if isinstance(layer, Sum) else math.prod(shape[axis] for axis in layer.dims)
        if layer.dims != tuple(range(2, len(shape))) or len(sides) > 3:
            return [Sum(layer.dims, layer.keepdim)], count
        return [SumPool(sides, sides, no_padding), *[nn.Flatten()] * (not layer.keepdim)], count
    if isinstance(layer, ADAPTIVE_AVERAGES) and not np.mod(output[2:], sides).any():  # Each window is one value.
        return [layer], 1
    window, divisor = summed_window(layer, sides, output[2:])
    return [SumPool(window.kernel_size, window.stride, window.padding)], divisor
