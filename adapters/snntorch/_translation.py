"""A `SpikingNetwork` made of snnTorch's neurons: inside a copy of itself, or as an ordinary snnTorch module."""

from functools import partial
from typing import Any

import snntorch as snn
from torch import Tensor, nn

from dct_encode import SpikingNetwork
from dct_encode.conversion import native
from dct_encode.layers.arithmetic import LockedDropout, StepDropout
from dct_encode.layers.kind import kind_of
from dct_encode.layers.pooling import AvgPool2d
from dct_encode.neuron.base import Neuron, SpikingLayer, Temporal, has_dynamics_of
from dct_encode.neuron.lif import LIF, RESETS
from dct_encode.neuron.surrogates import fire

from .._translation import as_module, is_first_order, lif_options, with_neurons
from ._layers import Dropout, Stepwise
from ._neuron import EnlistsCopies, NeuronLeaky, PaperLeaky, lif, triangle
from ._reading import read_layer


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


def from_native(module: nn.Module, encoder: Any, images: Any, *, output: int | str | None = None) -> SpikingNetwork:
    """Your own snnTorch network as a `SpikingNetwork`: inputs [N, ...] -> logits. The reverse of `to_native`.

    The logits are the mean over the steps of the module's output. If the module itself returns a mean, a sum or its
    last step, they are that. The result is compared with the module on the inputs, and a difference is an error. The
    module is left as it was.

    Args:
        module: It takes one step [N, ...] and keeps its state, or all steps as [T, N, ...] or [N, T, ...], or a still
            input that it repeats itself. It may expect its input flattened, and may have an encoder layer inside.
            Its neurons are `Leaky`, `Lapicque`, `Synaptic`, `Alpha`, `RLeaky` or `RSynaptic`, or this library's.
        encoder: The one that the module learned on. That is `DirectEncoder` for analog input, and `FrameEncoder` for
            input that has a frame for each step.
        images: Some of its training inputs, with or without labels, in any form that `convert` takes.
        output: The index or key of the output to take, where the module returns several. By default it is the first,
            which must not be 0 for all of the inputs.

    Examples:
        >>> own = nn.Sequential(nn.Flatten(), nn.Linear(64, 10), snn.Leaky(beta=0.9, init_hidden=True))
        >>> from_native(own, dct_encode.DCTEncoder(8), images)(images).shape
        torch.Size([32, 10])
    """
    return native.from_native(module, encoder, images, read_layer, output)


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
        neuron = layer.as_neuron()
        return _imported_leaky(neuron) if _is_leaky(neuron) else _simplified(_cell(neuron))
    if isinstance(layer, LockedDropout) and not layer.channels:
        return nn.Dropout(layer.p) if isinstance(layer, StepDropout) else Dropout(layer.p)
    if type(layer) is AvgPool2d:
        return nn.AvgPool2d(**{name: getattr(layer, name) for name in kind_of(layer).options})
    return Stepwise(layer) if isinstance(layer, Temporal) else layer


def _is_leaky(neuron: Any) -> bool:
    """Whether these are imported neurons whose spikes and gradients a stock `Leaky` has."""
    return is_first_order(neuron) and neuron.reset_rule in RESETS and neuron.detach_reset


def _imported_leaky(neuron: Any) -> snn.Leaky:
    shape, sharpness, height, _ = neuron.surrogate
    surrogate = partial(fire, threshold=1.0, gamma=height, shape=shape, sharpness=sharpness)
    return _stock_leaky(neuron.leak, neuron.threshold, surrogate, neuron.reset_rule)


def _simplified(cell: PaperLeaky | NeuronLeaky) -> nn.Module:
    """The stock class where that is exact, as snnTorch's own tools know it best."""
    if not isinstance(cell, PaperLeaky) or cell.initial.any():
        return cell
    if cell.threshold.ndim or isinstance(cell.threshold, nn.Parameter) or cell.delay:
        del cell.initial
        return cell
    return _stock_leaky(cell.beta, cell.threshold, triangle(float(cell.threshold), cell.gamma), cell.reset_mechanism)


def _stock_leaky(leak: Tensor, threshold: Tensor, surrogate: Any, reset: str) -> snn.Leaky:
    learned = {"learn_beta": leak.requires_grad, "learn_threshold": threshold.requires_grad}
    stock = snn.Leaky(leak.detach(), threshold.detach(), surrogate, reset_mechanism=reset, init_hidden=True, **learned)
    stock.listing = EnlistsCopies(stock)
    return stock.to(threshold.device)
