"""A converted network as an ordinary snnTorch module."""

from __future__ import annotations

from typing import Any

import snntorch as snn
from torch import nn

from dct_encode import LIF, SpikingNetwork
from dct_encode.layers import AvgPool2d, LockedDropout, kind_of
from dct_encode.network.native import as_module
from dct_encode.neuron import Neurons
from dct_encode.neuron.lif import is_plain, options_of
from dct_encode.neuron.signed import SignedIF
from dct_encode.neuron.temporal import Temporal

from ._layers import Dropout, Stepwise
from ._neuron import SignedLeaky, lif, triangle


def to_native(net: SpikingNetwork) -> nn.Module:
    """A trainable copy without the encoder: one step of spikes [N, ...] -> that step's output [N, classes].

    It keeps its state until `snntorch.utils.reset`. The mean of its outputs over the steps is the logits.

    Example:
        >>> native = to_native(net)
        >>> outputs = torch.stack([native(spikes) for spikes in net.encoder(images)])
        >>> torch.allclose(outputs.mean(0), net(images), atol=1e-5)
        True
    """
    return as_module(net, _translate)


def _translate(layer: Any) -> nn.Module:
    if isinstance(layer, Neurons):
        source = layer.as_lif()
        return _neurons(source).to(source.threshold.device)
    if isinstance(layer, LockedDropout) and not layer.channels:
        return Dropout(layer.p)
    if type(layer) is AvgPool2d:
        return nn.AvgPool2d(**{name: getattr(layer, name) for name in kind_of(layer).options})
    return Stepwise(layer) if isinstance(layer, Temporal) else layer


def _neurons(source: LIF) -> nn.Module:
    if isinstance(source, SignedIF):
        return SignedLeaky(source)
    options = options_of(source)
    if is_plain(source):
        threshold = options["threshold"].detach().clone()
        settings = {"reset_mechanism": options["reset"], "learn_beta": options["learn_leak"], "init_hidden": True}
        return snn.Leaky(
            threshold.new_tensor(options["leak"]), threshold, triangle(float(threshold), source.gamma), **settings
        )
    neuron = lif(**options, init_hidden=True)
    if source.initial.any():
        neuron.register_buffer("initial", source.initial.clone())
    return neuron
