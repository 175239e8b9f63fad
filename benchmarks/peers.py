"""A chain of layers rebuilt from each framework's stock parts, and as an ANN. Each does the same work as ours."""

from __future__ import annotations

import copy
from collections.abc import Callable

import snntorch as snn
import torch
from spikingjelly.activation_based import functional, layer, neuron
from torch import Tensor, nn

from dct_encode import LIF, SpikingNetwork

Forward = Callable[[Tensor], Tensor]


def stock_layers(net: SpikingNetwork) -> list[nn.Module]:
    """Copies of the layers, channels last, with each threshold divided into the weights before it."""
    layers = copy.deepcopy(list(net.layers))
    for index, each in enumerate(layers):
        if isinstance(each, LIF):
            before = layers[index - 1]
            for parameter in before.parameters():
                parameter.data /= each.threshold.view(-1, *[1] * (parameter.ndim - 1))
        elif isinstance(each, nn.AvgPool2d):
            layers[index] = nn.AvgPool2d(each.kernel_size)
    return [each.to(memory_format=torch.channels_last) for each in layers if not hasattr(each, "p")]


def as_ann(net: SpikingNetwork) -> nn.Module:
    """ReLUs in place of the neurons. Batch norm is folded, as in ours."""
    return nn.Sequential(*(nn.ReLU(inplace=True) if isinstance(each, LIF) else each for each in stock_layers(net)))


def jelly_node(leak: float, step_mode: str) -> nn.Module:
    """SpikingJelly's neuron, with a detached soft reset like ours."""
    options = {"v_reset": None, "detach_reset": True, "step_mode": step_mode}
    return neuron.IFNode(**options) if leak == 1 else neuron.LIFNode(1 / (1 - leak), decay_input=False, **options)


def in_spikingjelly(net: SpikingNetwork, step_mode: str, compiled: bool) -> tuple[nn.Module, Forward]:
    """The module, and a function from images to logits."""
    wrap = layer.SeqToANNContainer if step_mode == "m" else lambda each: each
    model = nn.Sequential(
        *(jelly_node(each.leak, step_mode) if isinstance(each, LIF) else wrap(each) for each in stock_layers(net))
    ).train(net.training)
    run = torch.compile(model, dynamic=False) if compiled else model

    def forward(images: Tensor) -> Tensor:
        functional.reset_net(model)
        spikes = _channels_last(net.encoder(images))
        return run(spikes).mean(0) if step_mode == "m" else sum(run(step) for step in spikes) / len(spikes)

    return model, forward


def in_snntorch(net: SpikingNetwork) -> tuple[nn.Module, Forward]:
    """The module, and a function from images to logits."""
    layers = (snn.Leaky(each.leak, init_hidden=True) if isinstance(each, LIF) else each for each in stock_layers(net))
    model = nn.Sequential(*layers).train(net.training).to(next(net.parameters()).device)

    def forward(images: Tensor) -> Tensor:
        for each in model:
            if isinstance(each, snn.Leaky):
                each.reset_mem()
        spikes = _channels_last(net.encoder(images))
        return sum(model(step) for step in spikes) / len(spikes)

    return model, forward


def _channels_last(spikes: Tensor) -> Tensor:
    return spikes.movedim(2, -1).contiguous().movedim(-1, 2)
