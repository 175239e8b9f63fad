"""A `SpikingNetwork` made of snnTorch's neurons: inside a copy of itself, or as an ordinary snnTorch module."""

from typing import Any

import snntorch as snn
from torch import nn

from dct_encode import SpikingNetwork
from dct_encode.layers.arithmetic import LockedDropout
from dct_encode.layers.kind import kind_of
from dct_encode.layers.pooling import AvgPool2d
from dct_encode.neuron.base import Neuron, SpikingLayer, Temporal, has_dynamics_of
from dct_encode.neuron.lif import LIF

from .._translation import as_module, is_stock_lif, lif_options, with_neurons
from ._layers import Dropout, Stepwise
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
