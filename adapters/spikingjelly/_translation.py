"""A `SpikingNetwork` made of SpikingJelly's neurons: inside a copy of itself, or as an ordinary module."""

from typing import Any

from spikingjelly.activation_based import layer
from spikingjelly.activation_based.neuron import IFNode, LIFNode, ParametricLIFNode
from torch import nn

from dct_encode import SpikingNetwork
from dct_encode.checks import warn
from dct_encode.conversion import native
from dct_encode.conversion.native import Dynamics, require_stock, running_sum
from dct_encode.encoding.encoder import DCTEncoder
from dct_encode.layers.arithmetic import LockedDropout
from dct_encode.layers.pooling import AvgPool2d
from dct_encode.layers.reading import UnsupportedOpError
from dct_encode.neuron.base import Neuron, SpikingLayer, has_dynamics_of
from dct_encode.neuron.foreign import NEURON_MODULES, comes_from
from dct_encode.neuron.lif import LIF

from .._translation import Cell, as_module, lif_options, with_neurons
from ._layers import Accumulator, Stepped
from ._neuron import NeuronNode, PaperNode, lif, paper_node

_FAMILIES = ("Conv", "ConvTranspose", "AvgPool", "AdaptiveAvgPool")
_NAMES = ("Linear", "Flatten", *(f"{family}{axes}d" for family in _FAMILIES for axes in (1, 2, 3)))
_STOCK = {getattr(nn, name): getattr(layer, name) for name in _NAMES} | {AvgPool2d: layer.AvgPool2d}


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


def from_native(
    module: nn.Module, encoder: DCTEncoder, images: Any, *, output: int | str | None = None
) -> SpikingNetwork:
    """Your own SpikingJelly network as a `SpikingNetwork`: images [N, ...] -> logits. The reverse of `to_native`.

    The logits are the mean over the steps of the module's output. The result is compared with the module on the
    images, and a difference is an error. The module is left as it was.

    Args:
        module: It takes one step of spikes [N, ...] or all steps [T, N, ...], or images if an encoder layer is inside.
            Its neurons are `IFNode`, `LIFNode` or `ParametricLIFNode`, or this library's.
        encoder: The one that the module learned on.
        images: Some of its training images, in any form that `convert` takes. The network takes only their size.
        output: The index or key of the output to take, where the module returns several. By default it is the first,
            which must not be 0 for all of the images.

    Examples:
        >>> own = nn.Sequential(layer.Flatten(), layer.Linear(64, 10), LIFNode())
        >>> from_native(own, dct_encode.DCTEncoder(8), images)(images).shape
        torch.Size([32, 10])
    """
    return native.from_native(module, encoder, images, _read_layer, output)


def _read_layer(own: Any) -> Dynamics | nn.Module | None:
    if isinstance(own, Cell):
        return own.as_neuron()
    if isinstance(own, Stepped):
        return own.layer
    if isinstance(own, layer.Dropout):
        return LockedDropout(own.p, channels=isinstance(own, layer.Dropout2d))
    if isinstance(own, Accumulator):
        return running_sum()
    if isinstance(own, layer.ElementWiseRecurrentContainer | layer.LinearRecurrentContainer):
        raise UnsupportedOpError("It is recurrent. Train the network without it.")
    if not comes_from(own, NEURON_MODULES):
        return None
    kind = require_stock(own, (IFNode, LIFNode, ParametricLIFNode))
    lost = 0 if kind is IFNode else 1 / own.tau if kind is LIFNode else own.w.sigmoid().item()
    gain = lost if getattr(own, "decay_input", False) else 1
    if own.v_reset is not None:  # The potential is counted from v_reset.
        return Dynamics(own.v_threshold - own.v_reset, 1 - lost, "zero", gain, inclusive=True)
    # It subtracts before the leak, and so takes off only `leak * v_threshold`. Counted from the rest, that is ours.
    rest = lost * own.v_threshold
    return Dynamics(own.v_threshold - rest, 1 - lost, "subtract", gain, -lost * rest, -rest, inclusive=True)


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
        return _simplified(_cell(own.as_neuron()))
    if isinstance(own, LockedDropout) and not own.channels and own.p < 1:
        return layer.Dropout(own.p)
    if type(own) not in _STOCK:
        return Stepped(own)
    own.__class__ = _STOCK[type(own)]  # SpikingJelly's subclass adds only the step mode.
    own.step_mode = "s"
    return own


def _simplified(cell: PaperNode | NeuronNode) -> nn.Module:
    """Without an initial potential, `lif` can build it, and picks the stock class itself where that is exact."""
    if not isinstance(cell, PaperNode) or cell.initial.any():
        return cell
    return lif(**_node_options(cell.as_neuron()))
