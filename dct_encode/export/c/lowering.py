"""Bring a quantised network's nodes into the few forms that `runtime/layers.c` has, or refuse them."""

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import torch
from torch import nn

from ...checks import Refusals
from ...layers.activation import ClippedReLU
from ...layers.arithmetic import Add, Affine, LockedDropout, StepAffine, Subtract
from ...layers.integer import IntegerConv1d, IntegerConv2d, OutputScale, Rounding, SumPool
from ...layers.kind import is_weighted, kind_of, title_of
from ...layers.operations import Operation
from ...layers.pooling import ADAPTIVE_AVERAGES, RateMaxPool, Sum, Window
from ...layers.shape import MOVES, Expand, Interpolate, Pad, Permute, Reshape
from ...layers.weighted import padding_of
from ...network.graph import Node
from ...neuron.base import SpikingLayer
from ...neuron.general import GeneralLIF, Potential
from ...neuron.signed import IntegerSignedIF

Shapes = dict[str, torch.Size]
NEURONS = (IntegerSignedIF, GeneralLIF, Potential)
COPIES = (*MOVES, Pad, Interpolate, *ADAPTIVE_AVERAGES)  # Once quantised, these too only copy values.
COVERED = "It has no form in C, which covers what quantize gives in 1-D and 2-D, with one output."


class Axis(NamedTuple):
    """As in `runtime/layers.c`."""

    kind: str
    inputs: int
    outputs: int
    taps: int = 1
    stride: int = 1
    dilation: int = 1
    padding: int = 0


def is_maximum(layer: Any) -> bool:
    """Whether it pools the maximum of each step."""
    return isinstance(layer, Operation) and "max_pool" in layer.name


def has_window(layer: Any) -> bool:
    """Whether an output reads several positions."""
    return is_weighted(layer) or isinstance(layer, SumPool | RateMaxPool) or is_maximum(layer)


def window_of(layer: Any, before: torch.Size, after: torch.Size) -> list[Axis]:
    """Down and across, for an input and an output of these shapes [N, C, ...]."""
    if isinstance(layer, nn.Linear):
        return [Axis("PLAIN", 1, 1), Axis("PLAIN", before[2:].numel(), 1, before[2:].numel())]
    options = layer.settings if is_maximum(layer) else dict(vars(getattr(layer, "pool", layer)))
    sides = list(zip(before[2:], after[2:], strict=True))
    if "output_size" in options:
        axes = [Axis("ADAPTIVE", inputs, outputs, -(-inputs // outputs) + 1) for inputs, outputs in sides]
    else:
        if is_weighted(layer):
            options["padding"] = [first for first, _ in padding_of(layer)]
        size, stride, padding, dilation = Window.of(options, len(sides))
        columns = zip(size, stride, dilation, padding, strict=True)
        kind = "TRANSPOSED" if options.get("transposed") else "PLAIN"
        axes = [Axis(kind, *pair, *column) for pair, column in zip(sides, columns, strict=True)]
    return [Axis("PLAIN", 1, 1), *axes][-2:]


def lowered(nodes: list[Node], shapes: Shapes, is_stream: bool) -> list[Node]:
    """The same function without the last node's scale. `shapes` gets those of the new nodes."""
    refusals = Refusals()
    for node in nodes:
        is_end = node is nodes[-1] and isinstance(node.layer, OutputScale)
        if not (is_end or _is_covered(node, shapes)):
            refusals.add(node.name, title_of(node.layer), COVERED)
        elif reason := _other_obstacle(node.layer, shapes[node.name], is_stream):
            refusals.add(node.name, title_of(node.layer), reason)
    refusals.raise_if_any("Cannot export")
    result = []
    skipped: dict[str, str] = {}
    for name, layer, inputs in nodes[:-1]:
        inputs = tuple(skipped.get(source, source) for source in inputs)
        if isinstance(layer, LockedDropout):
            skipped[name] = inputs[0]
            continue
        layer = layer.as_neuron() if isinstance(layer, SpikingLayer) else layer
        for node, shape in _parts(Node(name, layer, inputs), shapes):
            shapes[node.name] = torch.Size(shape)
            result.append(node)
    return result


def _other_obstacle(layer: Any, shape: torch.Size, is_stream: bool) -> str | None:
    layer = layer.as_neuron() if isinstance(layer, SpikingLayer) else layer
    if getattr(layer, "recurrent_weight", None) is not None and len(shape) > 2:
        return "The C takes one position at a time, so it has no recurrent convolution. Use linear recurrence."
    if is_stream and isinstance(layer, StepAffine):
        return "It has values for a fixed number of steps, but a stream has no end. Train with one batch norm for all."
    if is_stream and (
        isinstance(layer, RateMaxPool) or (isinstance(layer, NEURONS) and not getattr(layer, "limit", 0))
    ):
        return "Its sums would overflow on a long stream. Import a spiking module, and quantise it with this encoder."
    return None


def _is_covered(node: Node, shapes: Shapes) -> bool:
    layer: Any = node.layer.as_neuron() if isinstance(node.layer, SpikingLayer) else node.layer
    if isinstance(layer, SpikingLayer | Potential):
        return type(layer) in NEURONS and not cast(Any, layer).threshold.is_floating_point()
    if node.name not in shapes or kind_of(layer).describe(layer) is None:
        return False
    if has_window(layer):
        return len(shapes[node.inputs[0]]) <= (2 if isinstance(layer, nn.Linear) else 4)
    if isinstance(layer, Operation):
        return layer.keeps_spikes or layer.name == "minimum"
    if isinstance(layer, Affine | StepAffine):
        return not layer.scale.is_floating_point()
    return isinstance(layer, (*COPIES, Add, Subtract, Sum, ClippedReLU, LockedDropout, Rounding))


def _parts(node: Node, shapes: Shapes) -> Iterator[tuple[Node, Any]]:
    """Each with its shape. The last has the node's name."""
    name, layer, inputs = node
    shape = shapes[name]
    before = shapes[inputs[0]]
    if isinstance(layer, Add | Subtract) or (isinstance(layer, Operation) and layer.name == "mul"):
        sources = list(inputs)
        for place in (0, 1):
            if shapes[sources[place]] != shape:
                yield Node(f"{name}:expand{place}", Expand(shape[1:]), (sources[place],)), shape
                sources[place] = f"{name}:expand{place}"
        if isinstance(layer, Subtract):
            yield Node(f"{name}:minus", Affine(torch.tensor(-1), torch.tensor(0)), (sources[1],)), shape
            sources[1] = f"{name}:minus"
        yield Node(name, Add() if isinstance(layer, Subtract) else layer, tuple(sources)), shape
    elif isinstance(layer, Sum):  # A sum over a window, once the summed axes have come last.
        kept = [axis for axis in range(1, len(before)) if axis not in layer.dims]
        order = [0, *kept, *layer.dims]
        rows = math.prod(before[axis] for axis in kept)
        length = before[1:].numel() // rows
        moves = nn.Sequential(Permute(order), Reshape([rows, length]))
        yield Node(f"{name}:rows", moves, inputs), (0, rows, length)
        yield Node(f"{name}:sums", SumPool([length], [length], [0]), (f"{name}:rows",)), (0, rows, 1)
        yield Node(name, Reshape(shape[1:]), (f"{name}:sums",)), shape
    elif isinstance(layer, IntegerConv1d | IntegerConv2d) and layer.padding_mode != "zeros":
        pad = Pad([side for pair in reversed(padding_of(layer)) for side in pair], layer.padding_mode, 0)
        padded = [length + sum(pair) for length, pair in zip(before[2:], padding_of(layer), strict=True)]
        yield Node(f"{name}:pad", pad, inputs), (*before[:2], *padded)
        plain = copy.copy(layer)
        plain.padding_mode = "zeros"
        plain.padding = (0,) * len(padded)
        yield Node(name, plain, (f"{name}:pad",)), shape
    else:
        yield node, shape
