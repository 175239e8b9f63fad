"""A network as a graph of the Neuromorphic Intermediate Representation.

Importers differ in what they read, so the graph keeps to the nodes and settings on which they agree, and a warning
names any that it cannot avoid.
"""

import math
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..checks import Refusals, UnsupportedError, warn
from ..layers.arithmetic import Add, Affine, LockedDropout, Scale, StepAffine
from ..layers.integer import Rounding, SumPool
from ..layers.kind import title_of
from ..layers.pooling import ADAPTIVE_AVERAGES, AVERAGES, Mean, Sum, Window, summed_window
from ..layers.shape import Pack, Reshape
from ..layers.weighted import bias_of, padding_of
from ..network import graph
from ..network.module import (
    SpikingNetwork,
    example_spikes,
    is_phase_coded,
    nodes_of,
    reader_for,
    require_network,
    require_no_hooks,
)
from ..neuron.base import SpikingLayer
from ..neuron.general import Potential
from ..neuron.signed import SignedIF
from ..torch_utils.internals import calibrating, current_value
from ..torch_utils.modules import mode, require_finite
from ..torch_utils.tensors import per_channel
from .nir_neurons import TO_ZERO, neuron_nodes

RETRAIN = "Build the network from convolutions, linear layers, average pooling, flattening and sums."


@calibrating()
def to_nir(net: SpikingNetwork, images: Any, *, dt: float = 1e-4, for_sinabs: bool = False) -> Any:
    """The network's layers as a `nir.NIRGraph`: one step of spikes in, that step's output out. Needs the `nir` extra.

    The encoder, the mean over the steps and any last softmax stay outside the graph.

    Args:
        net: A network that was converted with `reset="zero"`, or comes from `with_hard_reset`; quantised or not.
        images: A batch [N, ...], which gives the shapes.
        dt: The seconds in a step. snnTorch's importer assumes 1e-4; pass the same to Norse's.
        for_sinabs: Write `IF` neurons and sum pooling, which Sinabs reads and snnTorch does not.

    Examples:
        >>> ann = nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
        >>> type(to_nir(dct_encode.convert(ann, images, reset="zero"), images)).__name__
        'NIRGraph'
    """
    try:
        import nir
    except ImportError as error:
        raise ImportError('to_nir needs nir. Install the extra: pip install "dct_encode[nir]"') from error
    require_network(net, "to_nir")
    if is_phase_coded(net):
        raise ValueError(
            "NIR has no neuron whose spikes change in weight, as phase-coded ones do. Convert with "
            'recipe="calibrated" and reset="zero".'
        )
    require_finite(net)
    require_no_hooks(net, "export", net.layers.modules())
    if not 0 < dt < math.inf:
        raise ValueError(f"dt is the length of a step in seconds and must be positive, but got {dt}.")
    spikes = example_spikes(net, reader_for(net)(images))[:1]
    layers = graph.at_one_size(nodes_of(net), spikes)
    if isinstance(layers[-1].layer, Pack):
        raise ValueError("NIR importers take one output, but the network has several. Let the model return just one.")
    nodes: dict[str, Any] = {"input": nir.Input(np.array(spikes.shape[2:]))}
    edges: list[tuple[str, str]] = []
    loops: list[tuple[str, str]] = []
    # NIR sums whatever edges meet at a node, so a value is a list of the nodes that add up to it.
    ends = {graph.INPUT: ["input"]}
    shapes = {graph.INPUT: tuple(spikes.shape[2:])}
    refusals = Refusals()
    only_flattened = _read_by(layers, flatten=True) - _read_by(layers, flatten=False)
    with mode(net, training=False):
        for (name, layer, inputs), output in graph.walk(layers, spikes, {}):
            shapes[name] = tuple(output.shape[2:])
            ends[name] = [end for source in inputs for end in ends[source]]
            is_voting = (
                isinstance(layer, Reshape) and shapes[name] == (1, *shapes[inputs[0]]) and len(shapes[name]) == 2
            )
            if isinstance(layer, Reshape) and (name in only_flattened or is_voting):
                shapes[name] = shapes[inputs[0]]
                continue
            parts: list[Any] = []
            loop = None
            with refusals.catching(name, title_of(layer)):
                if isinstance(layer, SpikingLayer | Potential):
                    parts, loop = _neurons(nir, layer, shapes[name], dt, for_sinabs)
                else:
                    parts = _translate(nir, layer, [shapes[source] for source in inputs], shapes[name], for_sinabs)
            if isinstance(layer, nn.AvgPool1d | SumPool) and len(shapes[inputs[0]]) == 1:
                shapes[name] = shapes[name][1:]
            if len(set(ends[name])) < len(ends[name]):  # Importers drop a second edge between the same two nodes.
                refusals.add(name, "sum", f"It adds a value to itself. {RETRAIN}")
            for part in parts:
                key = f"n{len(nodes)}_" + re.sub(r"\W", "_", name)  # Importers make attributes of the keys.
                nodes[key] = part
                edges += [(end, key) for end in ends[name]]
                ends[name] = [key]
            if loop:  # Importers take what comes before a dot for the name of the whole loop.
                nodes[f"{key}.recurrent"] = loop
                loops += [(key, f"{key}.recurrent"), (f"{key}.recurrent", key)]
    refusals.raise_if_any("NIR cannot express")
    nodes["output"] = nir.Output(np.array(shapes[name]))
    edges += [(end, "output") for end in ends[name]]
    _warn_of_importers(nodes, edges, for_sinabs)
    return nir.NIRGraph(nodes, edges + loops)


def _read_by(nodes: list[graph.Node], flatten: bool) -> set[str]:
    return {name for node in nodes if isinstance(node.layer, nn.Flatten) == flatten for name in node.inputs}


def _neurons(nir: Any, layer: Any, shape: tuple[int, ...], dt: float, for_sinabs: bool) -> tuple[list[Any], Any]:
    """The nodes in a row, and any that leads from the last back to it."""
    if isinstance(layer, SpikingLayer) and isinstance(layer.as_neuron(), SignedIF):
        raise UnsupportedError(f"It has no negative spike. {TO_ZERO}")
    general = layer if isinstance(layer, Potential) else layer.as_neuron().as_general()
    scale, neurons, recurrence, delay = neuron_nodes(nir, general, shape, dt, for_sinabs)
    first = [] if scale is None else [_per_channel(nir, scale, scale.new_zeros(()), shape)]
    return [*first, neurons, *([delay] if delay else [])], recurrence


def _translate(
    nir: Any, layer: Any, inputs: list[tuple[int, ...]], output: tuple[int, ...], for_sinabs: bool
) -> list[Any]:
    shape = inputs[0]
    if isinstance(layer, StepAffine):
        raise UnsupportedError("Its nodes do the same at every step. Train with one batch norm for all steps.")
    if isinstance(layer, Rounding):
        raise UnsupportedError("It has no node that rounds analog values. Export the float network.")
    if isinstance(layer, LockedDropout) or (type(layer) is Add and shape == inputs[1]):
        return []
    if isinstance(layer, nn.Flatten | Reshape) and len(output) == 1:
        return _flatten(nir, shape)
    if isinstance(layer, Affine):
        return [_per_channel(nir, layer.scale, layer.shift, shape)]
    if isinstance(layer, Scale):
        return [_per_channel(nir, torch.tensor(layer.factor), torch.zeros(()), shape)]
    if for_sinabs and isinstance(layer, SumPool) and len(shape) == 3 and not any(layer.padding):
        return [nir.SumPool2d(*map(np.array, (layer.kernel_size, layer.stride, layer.padding)))]
    if isinstance(layer, nn.AvgPool1d | SumPool) and len(shape) == 1:  # SpikingJelly's `VotingLayer`
        weight = _array(layer(torch.eye(shape[0], device="cpu")[:, None])[:, 0].T)
        return [nir.Affine(weight, np.zeros(len(weight), np.float32))]
    if isinstance(layer, nn.Linear) and len(shape) == 1:
        return [nir.Affine(*_weights(layer))]
    if isinstance(layer, nn.Conv1d | nn.Conv2d):
        if layer.padding_mode != "zeros" and layer.padding != "valid" and any(layer.padding):
            raise UnsupportedError(
                f'It has padding_mode="{layer.padding_mode}", and NIR pads only with zeros. Train the model with '
                'padding_mode="zeros".'
            )
        return _convolution(nir, layer, shape)
    # As a convolution, since snnTorch reads only average pooling, and Norse and Sinabs only sum pooling.
    window, divisor = _pooled_window(layer, shape[1:], output)
    weight = np.multiply.outer(np.eye(shape[0]), np.full(window.kernel_size, 1 / divisor)).astype(np.float32)
    pool = _convolution_nodes(nir, shape, weight, np.zeros(shape[0], np.float32), window)
    return [*pool, *(_flatten(nir, (shape[0], *[1] * len(shape[1:]))) if len(output) == 1 else [])]


def _flatten(nir: Any, shape: tuple[int, ...]) -> list[Any]:
    # Counted from the end, as importers disagree on whether the batch is an axis.
    return [nir.Flatten({"input": np.array(shape)}, -len(shape), -1)] if len(shape) > 1 else []


def _per_channel(nir: Any, scale: Tensor, shift: Tensor, shape: tuple[int, ...]) -> Any:
    scales, shifts = (_array(per_channel(each, (1, shape[0])).expand(shape[0])) for each in (scale, shift))
    if len(shape) == 1:
        return nir.Affine(np.diag(scales), shifts)
    if len(shape) == 2:
        return nir.Conv1d(shape[1], np.diag(scales)[..., None], 1, 0, 1, 1, shifts)
    if len(shape) == 3:
        return nir.Conv2d(shape[1:], np.diag(scales)[..., None, None], (1, 1), (0, 0), (1, 1), 1, shifts)
    raise UnsupportedError(RETRAIN)


def _convolution(nir: Any, layer: Any, shape: tuple[int, ...]) -> list[Any]:
    weight, bias = _weights(layer)
    if layer.groups > 1:  # Written out, as importers take the weight's second axis for all the inputs.
        groups = np.eye(layer.groups, dtype=np.float32)
        grouped = weight.reshape(layer.groups, -1, *weight.shape[1:])
        weight = np.einsum("goi...,gh->gohi...", grouped, groups).reshape(len(weight), shape[0], *weight.shape[2:])
    padding, after = zip(*padding_of(layer), strict=True)
    if padding != after:
        raise UnsupportedError("It pads both sides alike. Use an odd kernel, or give the padding as a number.")
    return _convolution_nodes(nir, shape, weight, bias, Window(weight.shape[2:], layer.stride, padding, layer.dilation))


def _pooled_window(layer: Any, sides: tuple[int, ...], output: tuple[int, ...]) -> tuple[Window, int]:
    """The window of a layer that weighs all of its places alike, and the divisor of their sum."""
    if len(sides) in (1, 2):
        if isinstance(layer, SumPool):
            return Window.of(vars(layer), len(sides)), 1
        if isinstance(layer, Mean) and layer.dims == (2, 3)[: len(sides)]:
            whole = Window.of({"kernel_size": sides, "stride": 1}, len(sides))
            return whole, 1 if isinstance(layer, Sum) else math.prod(sides)
        if isinstance(layer, AVERAGES + ADAPTIVE_AVERAGES):
            return summed_window(layer, sides, output[1:])
    raise UnsupportedError(RETRAIN)


def _weights(layer: Any) -> tuple[Any, Any]:
    bias = current_value(layer, "bias")
    return _array(current_value(layer, "weight")), _array(bias_of(layer) if bias is None else bias)


def _array(x: Tensor) -> Any:
    return x.detach().to("cpu", torch.float32, copy=True, memory_format=torch.contiguous_format).numpy()


def _warn_of_importers(nodes: dict[str, Any], edges: list[tuple[str, str]], for_sinabs: bool) -> None:
    """One warning for each finding."""
    types = {type(node).__name__ for node in nodes.values()}
    if "Conv1d" in types:
        warn(
            "Norse's importer leaves out Conv1d nodes without a word. Use snnTorch's, or give the model signals "
            "[N, C, L, 1] and Conv2d kernels such as (5, 1)."
        )
    if types & {"LI", "CubaLI"}:
        warn("The membranes become LI nodes, which snnTorch and Norse cannot import. For those two, return spikes.")
    if any(name.endswith(".recurrent") for name in nodes):
        warn(
            "The graph has a loop, which the importers of snnTorch 1.0 and Norse 1.1 wire wrongly. For snnTorch, use "
            "the adapter's to_native."
        )
    if "Delay" in types:
        warn(
            "The paper's neurons become Delay nodes, which neither snnTorch's nor Norse's importer runs. Use the "
            "calibrated recipe, or set delay = False on each LIF and fine-tune."
        )
    if not _runs_depth_first(edges):
        importer = "Sinabs" if for_sinabs else "Norse"
        warn(f"The graph has branches, which {importer}'s importer runs in the wrong order. Use snnTorch's.")


def _runs_depth_first(edges: list[tuple[str, str]]) -> bool:
    """Whether following each node's first edge as far as it goes, as Norse and Sinabs do, meets no sum too early."""
    order: dict[str, int] = {}
    waiting = ["input"]
    while waiting:
        if (name := waiting.pop()) not in order:
            order[name] = len(order)
            waiting += [target for source, target in reversed(edges) if source == name]
    return all(order[source] < order[target] for source, target in edges)


def _convolution_nodes(nir: Any, shape: tuple[int, ...], weight: Any, bias: Any, window: Window) -> list[Any]:
    """The nodes for a convolution on input of `shape` [C, L] or [C, H, W].

    Their kernels are square, as NIR takes a kernel's height for its width too, also when it reads a file.
    """
    if len(shape) == 2:
        return [nir.Conv1d(shape[1], weight, window.stride[0], window.padding[0], window.dilation[0], 1, bias)]
    short = int(np.argmin(window.kernel_size))
    missing = max(window.kernel_size) - min(window.kernel_size)
    spacing = window.dilation[short]
    nodes = []
    if missing % 2:  # One more tap at the end needs as many more values there, which padding alone cannot give.
        nodes = _lengthened(nir, shape, short, spacing)
        shape = tuple(nodes[-1].output_type["output"].tolist())
    # Taps of 0 on both sides, and padding to match.
    taps = [(0, 0)] * 4
    taps[2 + short] = (missing // 2, missing - missing // 2)
    padding = list(window.padding)
    padding[short] += missing // 2 * spacing
    return [
        *nodes,
        nir.Conv2d(shape[1:], np.pad(weight, taps), window.stride, tuple(padding), window.dilation, 1, bias),
    ]


def _lengthened(nir: Any, shape: tuple[int, ...], axis: int, count: int) -> list[Any]:
    """Two convolutions that append `count` zeros along one axis.

    A 2x2 kernel that copies its last tap, with padding equal to its dilation, appends that many zeros. One that copies
    its first tap, without padding, cuts as many off. So the first appends one too many to each axis, for the second.
    """
    channels = shape[0]

    def copying(sides: tuple[int, ...], tap: int, padding: tuple[int, int], dilation: tuple[int, int]) -> Any:
        weight = np.zeros((channels, channels, 2, 2), np.float32)
        weight[range(channels), range(channels), tap, tap] = 1
        return nir.Conv2d(sides, weight, (1, 1), padding, dilation, 1, np.zeros(channels, np.float32))

    added = (count + 1, 1) if axis == 0 else (1, count + 1)
    longer = shape[1] + added[0], shape[2] + added[1]
    return [copying(shape[1:], 1, added, added), copying(longer, 0, (0, 0), (1, 1))]
