"""A `SpikingNetwork` made of SpikingJelly's neurons: inside a copy of itself, or as an ordinary module."""

import math
from typing import Any

from spikingjelly.activation_based import layer, surrogate
from spikingjelly.activation_based.neuron import IFNode, LIFNode
from torch import nn

from dct_encode import SpikingNetwork
from dct_encode.checks import warn
from dct_encode.conversion import native
from dct_encode.layers.arithmetic import LockedDropout
from dct_encode.layers.pooling import AvgPool2d
from dct_encode.neuron.base import Neuron, SpikingLayer, has_dynamics_of
from dct_encode.neuron.lif import LIF
from dct_encode.neuron.surrogates import measured

from .._translation import as_module, is_first_order, lif_options, with_neurons
from ._layers import Stepped
from ._neuron import NeuronNode, PaperNode, lif, paper_node
from ._reading import read_layer

_FAMILIES = ("Conv", "ConvTranspose", "AvgPool", "AdaptiveAvgPool")
_NAMES = ("Linear", "Flatten", *(f"{family}{axes}d" for family in _FAMILIES for axes in (1, 2, 3)))
_STOCK = {getattr(nn, name): getattr(layer, name) for name in _NAMES} | {AvgPool2d: layer.AvgPool2d}
_SURROGATES = {
    "triangle": surrogate.PiecewiseQuadratic,
    "arctangent": lambda sharpness: surrogate.ATan(sharpness * 2 / math.pi),
    "sigmoid": surrogate.Sigmoid,
    "fast sigmoid": surrogate.SoftSign,
}


def from_network(net: SpikingNetwork) -> SpikingNetwork:
    """A trainable copy of `net` whose neurons are SpikingJelly's: images [N, ...] -> logits. Needs no reset.

    Examples:
        >>> torch.allclose(from_network(net)(images), net(images), atol=1e-5)
        True
    """
    return with_neurons(net, _multi_step_cell)


def to_native(net: SpikingNetwork) -> nn.Module:
    """A trainable copy without the encoder: spikes [N, ...] -> that step's output, or [T, N, ...] -> each step's.

    It starts in single-step mode, and keeps its state until `functional.reset_net`. The mean of its outputs over the
    steps is the logits.

    Examples:
        >>> from spikingjelly.activation_based import functional
        >>> native = to_native(net)
        >>> functional.set_step_mode(native, "m")
        >>> torch.allclose(native(net.encoder(images)).mean(0), net(images), atol=1e-5)
        True
    """
    return as_module(net, _native_layer)


def from_native(module: nn.Module, encoder: Any, images: Any, *, output: int | str | None = None) -> SpikingNetwork:
    """Your own SpikingJelly network as a `SpikingNetwork`: inputs [N, ...] -> logits. The reverse of `to_native`.

    The logits are the mean over the steps of the module's output. If the module itself returns a mean, a sum or its
    last step, they are that. The result is compared with the module on the inputs, and a difference is an error. The
    module is left as it was.

    Args:
        module: It takes one step [N, ...] and keeps its state, or all steps as [T, N, ...] or [N, T, ...], or a still
            input that it repeats itself. It may expect its input flattened, and may have an encoder layer inside.
            Its neurons are `IFNode`, `LIFNode` or `ParametricLIFNode`, also in recurrent containers, or this library's.
        encoder: The one that the module learned on. That is `DirectEncoder` for analog input, and `FrameEncoder` for
            input that has a frame for each step.
        images: Some of its training inputs, with or without labels, in any form that `convert` takes.
        output: The index or key of the output to take, where the module returns several. By default it is the first,
            which must not be 0 for all of the inputs.

    Examples:
        >>> own = nn.Sequential(layer.Flatten(), layer.Linear(64, 10), LIFNode())
        >>> from_native(own, dct_encode.DCTEncoder(8), images)(images).shape
        torch.Size([32, 10])
    """
    return native.from_native(module, encoder, images, read_layer, output)


def _cell(neuron: Any) -> PaperNode | NeuronNode:
    """The one translation of neurons: a stock node where that has the dynamics, and else the step-by-step form."""
    if not has_dynamics_of(neuron, LIF):
        return NeuronNode(neuron)
    cell = paper_node(**_node_options(neuron))
    cell.register_buffer("initial", neuron.initial.clone())
    return cell


def _node_options(neuron: LIF) -> dict[str, Any]:
    options = lif_options(neuron)
    if options.pop("learn_leak"):
        warn("SpikingJelly's LIFNode cannot learn its leak, which keeps its present value.")
    return options


def _multi_step_cell(neuron: Neuron) -> PaperNode | NeuronNode:
    cell = _cell(neuron)
    cell.step_mode = "m"
    return cell


def _native_layer(own: Any) -> nn.Module:
    if isinstance(own, SpikingLayer):
        return _stock_node(own.as_neuron()) or _simplified(_cell(own.as_neuron()))
    if type(own) is LockedDropout and not own.channels and own.p < 1:
        return layer.Dropout(own.p)
    if type(own) not in _STOCK:
        return Stepped(own)
    own.__class__ = _STOCK[type(own)]  # SpikingJelly's subclass adds only the step mode.
    own.step_mode = "s"
    return own


def _stock_node(neuron: Any) -> nn.Module | None:
    """For imported neurons, the stock node that has their spikes and gradients, if there is one."""
    if not is_first_order(neuron) or any(True for _ in neuron.parameters()) or not neuron.leak:
        return None
    leak = float(neuron.leak)
    shape, sharpness, height, _ = neuron.surrogate
    function = _SURROGATES[shape](sharpness)
    if neuron.reset_rule != "zero" or not math.isclose(measured(function).height, height, rel_tol=1e-4):
        return None
    above = float(neuron.threshold.nextafter(2 * neuron.threshold))  # The next number up turns its >= into our >.
    options = above, 0.0, function, neuron.detach_reset
    return IFNode(*options) if leak == 1 else LIFNode(1 / (1 - leak), False, *options)


def _simplified(cell: PaperNode | NeuronNode) -> nn.Module:
    """Without an initial potential, `lif` can build it, and picks the stock class itself where that is exact."""
    if not isinstance(cell, PaperNode) or cell.initial.any():
        return cell
    return lif(**_node_options(cell.as_neuron()))
