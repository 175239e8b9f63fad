"""From a counting VGG to the paper's spiking network."""

from __future__ import annotations

from functools import partial
from itertools import repeat

import torch
from torch import Tensor

from dct_encode import LIF, DCTEncoder, SpikingNetwork
from dct_encode.models.vggs import vgg_from_weights, with_paper_neurons
from dct_encode.neuron.base import match_rate

from ..networks.counting_vgg import Counted, CountingVGG


def with_neurons(ann: CountingVGG, encoder: DCTEncoder) -> SpikingNetwork:
    """The ANN's weights in the paper's network, with every threshold at 1, and without dropout, as the ANN was."""
    vgg = vgg_from_weights({name: weight.clone() for name, weight in ann.folded().items()})
    return with_paper_neurons(vgg, encoder, repeat(1.0), dropout=0)


@torch.no_grad()
def match_spike_counts(net: SpikingNetwork, images: Tensor, ann: CountingVGG, rates: Tensor) -> None:
    """Set each threshold, first layer first, so that its neurons fire as often as the ANN counted.

    The ANN knows neither leak nor timing, and each layer would otherwise lose a few percent of its spikes.
    """
    wanted = []
    x = rates
    for layer in ann.hidden.eval():
        x = layer(x)
        if isinstance(layer, Counted):
            wanted.append(x.mean())
    neurons = [layer for layer in net.layers if isinstance(layer, LIF)]
    # Only the spikes of some steps can reach the output, since each layer delays them.
    hooks = [
        layer.register_forward_pre_hook(partial(match_rate, rate=rate, reach=2, steps=slice(delay, delay + ann.steps)))
        for delay, (layer, rate) in enumerate(zip(neurons, wanted, strict=True), 1)
    ]
    net(images)
    for hook in hooks:
        hook.remove()
