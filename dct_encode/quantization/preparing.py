"""Bring a float network's nodes into the few forms that have integers."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..checks import refuse
from ..layers.activation import ClippedReLU
from ..layers.arithmetic import Add, Affine, LockedDropout, Scale, Subtract
from ..layers.integer import INTEGER_TYPES, IntegerWeights, SumPool
from ..layers.kind import KINDS, is_weighted, kind_of, title_of
from ..layers.operations import Operation
from ..layers.pooling import Mean, RateMaxPool, Sum
from ..layers.shape import Concat, Expand, Interpolate, Pack, Pad, Permute, Reshape, Slice
from ..layers.totals import Accumulator, Increments
from ..network.graph import Node
from ..neuron.base import SpikingLayer, has_dynamics_of
from ..neuron.general import GeneralLIF, Potential
from ..neuron.lif import LIF
from ..neuron.phase import PhaseNeuron
from ..neuron.signed import SignedIF

AVERAGES = (nn.AvgPool1d, nn.AvgPool2d, nn.AvgPool3d)
ADAPTIVE_AVERAGES = (nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d, nn.AdaptiveAvgPool3d)
MOVES = (nn.Flatten, nn.ChannelShuffle, nn.PixelShuffle, nn.PixelUnshuffle, Reshape, Permute, Slice, Expand, Concat)
AS_THEY_ARE = (*MOVES, Add, Subtract, Affine, RateMaxPool, ClippedReLU, Accumulator, Increments, Potential, Pack)
ONLY_RELU = (
    "It computes with floats, and has no integer form. quantize takes ReLU and ReLU6, convolutions, linear layers, "
    "batch norm, pooling and shortcuts. Keep the float network, or train an ANN of those, such as a ResNet."
)


class NoIntegerFormError(Exception):
    """The message says why."""


def pools_by_size(layer: nn.Module) -> bool:
    """Whether the number of values that it averages follows the input's size."""
    return isinstance(layer, (*ADAPTIVE_AVERAGES, Mean))


def prepared(nodes: list[Node], shapes: dict[str, torch.Size], like: Tensor) -> list[Node]:
    """The same function, with plain copies of the weights, and a sum and a scale for each average."""
    result: list[Node] = []
    blockers: dict[str, dict[str, list[str]]] = {}
    for name, layer, inputs in nodes:
        try:
            parts = _parts(layer, shapes[inputs[0]], shapes.get(name), like)
        except NoIntegerFormError as error:
            blockers.setdefault(str(error), {}).setdefault(title_of(layer), []).append(name)
            continue
        for part, part_name in zip(parts, [*[f"{name}:sum", f"{name}:flat"][: len(parts) - 1], name], strict=True):
            result.append(Node(part_name, part.eval(), inputs))
            inputs = (part_name,)
    refuse("Cannot quantize", blockers)
    return result


def _parts(layer: Any, shape: torch.Size, output: Any, like: Tensor) -> list[nn.Module]:
    def scale(factor: float) -> nn.Module:
        return Affine(like.new_tensor(factor), like.new_zeros(()))

    if isinstance(layer, SpikingLayer):
        neurons = layer.as_neuron()
        if any(has_dynamics_of(neurons, kind) for kind in (LIF, GeneralLIF, SignedIF, PhaseNeuron)):
            return [neurons]
    if isinstance(layer, IntegerWeights):
        raise NoIntegerFormError("It is quantised already. Pass the float network.")
    kind = kind_of(layer)
    options = kind.describe(layer) if kind.name in KINDS else None
    if options is None or isinstance(layer, SpikingLayer):
        raise NoIntegerFormError(ONLY_RELU)
    if is_weighted(layer):
        if kind.layer_type not in INTEGER_TYPES or (getattr(layer, "transposed", False) and layer.groups > 1):
            raise NoIntegerFormError(ONLY_RELU)
        tensors = kind.saved_tensors(layer)  # Without any pruning mask or parametrisation.
        plain = kind.build(options, tensors)
        plain.load_state_dict(tensors, assign=True)
        return [plain]
    if isinstance(layer, LockedDropout):
        return [LockedDropout(0)]  # Its scaling would make fractions.
    if isinstance(layer, Scale):
        return [scale(layer.factor)]
    if isinstance(layer, (*AVERAGES, *ADAPTIVE_AVERAGES, Mean)):
        sums, divisor = _as_sums(layer, shape, output)
        return [*sums, scale(1 / divisor)] if divisor != 1 else sums
    is_nearest = isinstance(layer, Interpolate) and layer.options.get("mode", "nearest").startswith("nearest")
    is_exact = isinstance(layer, Operation) and layer.keeps_spikes
    if is_nearest or is_exact or isinstance(layer, AS_THEY_ARE) or (isinstance(layer, Pad) and not layer.value):
        return [layer]
    raise NoIntegerFormError(ONLY_RELU)


def _as_sums(layer: Any, shape: torch.Size, output: torch.Size) -> tuple[list[nn.Module], int]:
    """Layers that add up each window, and what their output is to be divided by."""
    sides = shape[2:]
    no_padding = [0] * len(sides)
    if isinstance(layer, Mean):
        count = 1 if isinstance(layer, Sum) else math.prod(shape[axis] for axis in layer.dims)
        if layer.dims != tuple(range(2, len(shape))) or len(sides) > 3:
            return [Sum(layer.dims, layer.keepdim)], count
        return [SumPool(sides, sides, no_padding), *[nn.Flatten()] * (not layer.keepdim)], count
    if isinstance(layer, ADAPTIVE_AVERAGES):
        if not np.mod(output[2:], sides).any():  # Each window is one value.
            return [layer], 1
        if not np.mod(sides, output[2:]).any():
            kernel = np.floor_divide(sides, output[2:]).tolist()
            return [SumPool(kernel, kernel, no_padding)], math.prod(kernel)
    else:
        window = (layer.kernel_size, layer.stride, layer.padding)
        kernel, stride, padding = (np.broadcast_to(each, len(sides)).tolist() for each in window)
        overhangs = ((np.add(sides, np.multiply(2, padding)) - kernel) // stride + 1 != output[2:]).any()
        divisor = getattr(layer, "divisor_override", None)
        if not overhangs and (divisor or layer.count_include_pad or not any(padding)):
            return [SumPool(kernel, stride, padding)], divisor or math.prod(kernel)
    raise NoIntegerFormError("Its windows differ in size. Pool with whole windows, and count any padding.")
