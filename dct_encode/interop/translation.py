"""Rebuild a network from a framework's layers. An adapter says what each layer becomes."""

from __future__ import annotations

import re
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ..network.graph import INPUT
from ..network.module import SpikingNetwork, config_of, nodes_of, require_network
from ..network.readout import Readout, as_outputs, unpack
from ..neuron import Neuron, SpikingLayer
from ..support.modules import deep_copy
from .cells import Cell, OverTime


def with_neurons(net: SpikingNetwork, to_cell: Callable[[Neuron], Cell]) -> SpikingNetwork:
    """A copy of the network in which each layer of neurons is a framework's."""
    require_network(net, "from_network")
    twin = deep_copy(net)
    for index, layer in enumerate(twin.layers):
        if isinstance(layer, SpikingLayer):
            twin.layers[index] = OverTime(to_cell(layer.as_neuron())).train(layer.training)
    return twin


class Wired(nn.Module):
    """Layers that are not a plain chain. They are direct children, which is where snnTorch's reset looks."""

    def __init__(self, layers: OrderedDict[str, nn.Module], inputs: dict[str, tuple[str, ...]]) -> None:
        super().__init__()
        self.inputs = inputs
        for name, layer in layers.items():
            self.add_module(name, layer)

    def forward(self, spikes: Tensor) -> Any:
        values = {INPUT: spikes}
        for name, sources in self.inputs.items():
            values[name] = output = getattr(self, name)(*(values[source] for source in sources))
        return output


class Unpack(nn.Module):
    """Several outputs, in the ANN's own nesting."""

    def __init__(self, readout: Readout) -> None:
        super().__init__()
        self.readout = readout

    def forward(self, output: Tensor | tuple[Tensor, ...]) -> Any:
        return unpack(self.readout, as_outputs(output), finish=False)


def as_module(net: SpikingNetwork, translate: Callable[[Any], nn.Module]) -> nn.Module:
    """Translated copies of the layers, without the encoder: an `nn.Sequential` if they form a chain."""
    require_network(net, "to_native")
    names = {INPUT: INPUT}
    inputs = {}
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    for name, layer, sources in nodes_of(deep_copy(net)):
        names[name] = re.sub(r"\W", "_", name)
        while names[name] in layers or hasattr(nn.Sequential, names[name]) or names[name] in ("inputs", "training"):
            names[name] += "_"
        layers[names[name]] = translate(layer).train(layer.training)
        inputs[names[name]] = tuple(names[source] for source in sources)
    if (readout := config_of(net).readout) and readout["nesting"] != 0:
        inputs["unpack_"] = (next(reversed(layers)),)
        layers["unpack_"] = Unpack(readout)
    chain = list(inputs.values()) == [(name,) for name in [INPUT, *layers][:-1]]
    module = nn.Sequential(layers) if chain else Wired(layers, inputs)
    module.training = net.training
    return module
