"""A `SpikingNetwork` made of snnTorch's neurons: inside a copy of itself, or as an ordinary snnTorch module."""

from typing import Any

import snntorch as snn
from torch import nn

from dct_encode import SpikingNetwork
from dct_encode.conversion import native
from dct_encode.conversion.native import Dynamics, require_stock, running_sum
from dct_encode.encoding.encoder import DCTEncoder
from dct_encode.layers.arithmetic import LockedDropout
from dct_encode.layers.kind import kind_of
from dct_encode.layers.pooling import AvgPool2d
from dct_encode.layers.reading import UnsupportedOpError
from dct_encode.neuron.base import Neuron, SpikingLayer, Temporal, has_dynamics_of
from dct_encode.neuron.foreign import NEURON_MODULES, comes_from
from dct_encode.neuron.lif import LIF

from .._translation import Cell, as_module, is_stock_lif, lif_options, with_neurons
from ._layers import Accumulator, Dropout, Stepwise
from ._neuron import EnlistsCopies, NeuronLeaky, PaperLeaky, lif, triangle


def from_network(net: SpikingNetwork) -> SpikingNetwork:
    """A trainable copy of `net` whose neurons are `snntorch.Leaky`: images [N, ...] -> logits. Needs no reset.

    Examples:
        >>> torch.allclose(from_network(net)(images), net(images), atol=1e-5)
        True
    """
    return with_neurons(net, _private_cell)


def to_native(net: SpikingNetwork) -> nn.Module:
    """A trainable copy without the encoder: one step of spikes [N, ...] -> that step's output [N, classes].

    It keeps its state until `snntorch.utils.reset`. The mean of its outputs over the steps is the logits.

    Examples:
        >>> native = to_native(net)
        >>> outputs = torch.stack([native(spikes) for spikes in net.encoder(images)])
        >>> torch.allclose(outputs.mean(0), net(images), atol=1e-5)
        True
    """
    return as_module(net, _native_layer)


def from_native(
    module: nn.Module, encoder: DCTEncoder, images: Any, *, output: int | str | None = None
) -> SpikingNetwork:
    """Your own snnTorch network as a `SpikingNetwork`: images [N, ...] -> logits. The reverse of `to_native`.

    The logits are the mean over the steps of the module's output. The result is compared with the module on the
    images, and a difference is an error. The module is left as it was.

    Args:
        module: It takes one step of spikes [N, ...] or all steps [T, N, ...], or images if an encoder layer is inside.
            Its neurons are `Leaky` or `Lapicque`, or this library's.
        encoder: The one that the module learned on.
        images: Some of its training images, in any form that `convert` takes. The network takes only their size.
        output: The index or key of the output to take, where the module returns several. By default it is the first,
            which must not be 0 for all of the images.

    Examples:
        >>> own = nn.Sequential(nn.Flatten(), nn.Linear(64, 10), snn.Leaky(beta=0.9, init_hidden=True))
        >>> from_native(own, dct_encode.DCTEncoder(8), images)(images).shape
        torch.Size([32, 10])
    """
    return native.from_native(module, encoder, images, _read_layer, output)


def _read_layer(layer: Any) -> Dynamics | nn.Module | None:
    if isinstance(layer, Cell):
        return layer.as_neuron()
    if isinstance(layer, Stepwise):
        return layer.layer
    if isinstance(layer, Dropout):
        return LockedDropout(layer.p)
    if isinstance(layer, Accumulator):
        return running_sum()
    if not comes_from(layer, NEURON_MODULES):
        return None
    kind = require_stock(layer, (snn.Leaky, snn.Lapicque))
    if layer.inhibition or layer.state_quant or (layer.graded_spikes_factor != 1).any():
        raise UnsupportedOpError("It has inhibition, state_quant or graded spikes. Train it without those.")
    reset = layer.reset_mechanism
    if kind is snn.Lapicque:
        share = layer.time_step / (layer.R * layer.C)
        return Dynamics(layer.threshold, 1 - share, "refractory" if reset == "zero" else reset, gain=layer.R * share)
    if not layer.reset_delay:
        reset = {"subtract": "at once", "zero": "zero at once"}.get(reset, reset)
    return Dynamics(layer.threshold, layer.beta.clamp(0, 1), reset)


def _cell(neuron: Any) -> PaperLeaky | NeuronLeaky:
    """The one translation of neurons: a `Leaky` where that has the dynamics, and else the step-by-step form."""
    if not has_dynamics_of(neuron, LIF):
        return NeuronLeaky(neuron)
    cell = lif(**lif_options(neuron), init_hidden=True).to(neuron.threshold.device)
    cell.register_buffer("initial", neuron.initial.clone())
    return cell


def _private_cell(neuron: Neuron) -> PaperLeaky | NeuronLeaky:
    cell = _cell(neuron)
    cell.unlist()
    return cell


def _native_layer(layer: Any) -> nn.Module:
    if isinstance(layer, SpikingLayer):
        return _simplified(_cell(layer.as_neuron()))
    if isinstance(layer, LockedDropout) and not layer.channels:
        return Dropout(layer.p)
    if type(layer) is AvgPool2d:
        return nn.AvgPool2d(**{name: getattr(layer, name) for name in kind_of(layer).options})
    return Stepwise(layer) if isinstance(layer, Temporal) else layer


def _simplified(cell: PaperLeaky | NeuronLeaky) -> nn.Module:
    """The stock class where that is exact, as snnTorch's own tools know it best."""
    if not isinstance(cell, PaperLeaky) or cell.initial.any():
        return cell
    if not is_stock_lif(cell.as_neuron()):
        del cell.initial
        return cell
    stock = snn.Leaky(
        cell.beta.detach(),
        cell.threshold,
        triangle(float(cell.threshold), cell.gamma),
        reset_mechanism=cell.reset_mechanism,
        learn_beta=isinstance(cell.beta, nn.Parameter),
        init_hidden=True,
    )
    stock.listing = EnlistsCopies(stock)
    return stock.to(cell.threshold.device)
