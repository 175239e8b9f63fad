"""A network rebuilt from each framework's stock parts, and as an ANN. Each does the same work as ours."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable

import snntorch as snn
import torch
from spikingjelly.activation_based import functional, layer, neuron
from torch import Tensor, nn

from dct_encode import LIF, SpikingNetwork
from dct_encode.layers.arithmetic import Add
from dct_encode.network.graph import INPUT
from dct_encode.network.module import nodes_of

Forward = Callable[[Tensor], Tensor]


def stock_layers(net: SpikingNetwork) -> list[nn.Module]:
    """Copies of the layers, channels last, with each channel's threshold divided into the weights before it."""
    layers = copy.deepcopy(list(net.layers))
    for index, each in enumerate(layers):
        if isinstance(each, LIF) and each.threshold.ndim:
            before = layers[index - 1]
            for parameter in before.parameters():
                parameter.data /= each.threshold.view(-1, *[1] * (parameter.ndim - 1))
        elif hasattr(each, "p"):
            layers[index] = nn.Identity()
        elif isinstance(each, nn.AvgPool2d):
            layers[index] = nn.AvgPool2d(each.kernel_size)
    return [each.to(memory_format=torch.channels_last) for each in layers]


def threshold_of(neurons: LIF) -> float:
    """What `stock_layers` leaves of it."""
    return 1.0 if neurons.threshold.ndim else float(neurons.threshold)


class Wired(nn.Module):
    """Other layers in the network's graph."""

    def __init__(self, net: SpikingNetwork, layers: Iterable[nn.Module]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(layers)
        self.wiring = [(node.name, node.inputs) for node in nodes_of(net)]
        self.last_reader = {source: name for name, inputs in self.wiring for source in inputs}

    def forward(self, x: Tensor) -> Tensor:
        values = {INPUT: x}
        for (name, inputs), each in zip(self.wiring, self.layers, strict=True):
            read = [values.pop(source) if self.last_reader[source] == name else values[source] for source in inputs]
            x = values[name] = each(*read)
        return x


def as_ann(net: SpikingNetwork) -> nn.Module:
    """ReLUs in place of the neurons. Batch norm is folded, as in ours."""
    is_chain = all(len(node.inputs) == 1 for node in nodes_of(net))
    return Wired(net, (nn.ReLU(inplace=is_chain) if isinstance(each, LIF) else each for each in stock_layers(net)))


def jelly_node(leak: float, step_mode: str, threshold: float = 1.0) -> nn.Module:
    """SpikingJelly's neuron, with a detached soft reset like ours."""
    options = {"v_threshold": threshold, "v_reset": None, "detach_reset": True, "step_mode": step_mode}
    return neuron.IFNode(**options) if leak == 1 else neuron.LIFNode(1 / (1 - leak), decay_input=False, **options)


def in_spikingjelly(net: SpikingNetwork, step_mode: str, compiled: bool) -> tuple[nn.Module, Forward]:
    """The module, and a function from images to logits."""

    def translated(each: nn.Module) -> nn.Module:
        if isinstance(each, LIF):
            return jelly_node(each.leak, step_mode, threshold_of(each))
        return layer.SeqToANNContainer(each) if step_mode == "m" and not isinstance(each, Add) else each

    model = Wired(net, map(translated, stock_layers(net))).train(net.training)
    run = torch.compile(model, dynamic=False) if compiled else model

    def forward(images: Tensor) -> Tensor:
        functional.reset_net(model)
        spikes = _channels_last(net.encoder(images))
        return run(spikes).mean(0) if step_mode == "m" else sum(run(step) for step in spikes) / len(spikes)

    return model, forward


def in_snntorch(net: SpikingNetwork) -> tuple[nn.Module, Forward]:
    """The module, and a function from images to logits."""
    layers = (
        snn.Leaky(each.leak, threshold_of(each), init_hidden=True) if isinstance(each, LIF) else each
        for each in stock_layers(net)
    )
    model = Wired(net, layers).train(net.training).to(next(net.parameters()).device)

    def forward(images: Tensor) -> Tensor:
        for each in model.layers:
            if isinstance(each, snn.Leaky):
                each.reset_mem()
        spikes = _channels_last(net.encoder(images))
        return sum(model(step) for step in spikes) / len(spikes)

    return model, forward


def _channels_last(spikes: Tensor) -> Tensor:
    return spikes.movedim(2, -1).contiguous().movedim(-1, 2)
