"""Rebuild a network from a framework's layers. An adapter says what each layer becomes."""

import re
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from dct_encode.checks import warn
from dct_encode.network.graph import INPUT
from dct_encode.network.input_size import InputSize, SizeError
from dct_encode.network.module import SpikingNetwork, config_of, configure, nodes_of, require_network, spike_size
from dct_encode.network.readout import Readout, as_outputs, unpack
from dct_encode.neuron.base import Neuron, SpikingLayer
from dct_encode.torch_utils.internals import is_captured, is_traced, is_transformed
from dct_encode.torch_utils.modules import deep_copy

from ._cells import Cell, OverTime

CHECKED_CALLS = 64  # The mistake shows at once or not at all, so only the first calls are checked.
MAX_EVENTS = 127  # Integers beyond this are pixels, and not counts of events.


def with_neurons(net: SpikingNetwork, to_cell: Callable[[Neuron], Cell]) -> SpikingNetwork:
    """A copy of the network in which each layer of neurons is a framework's."""
    require_network(net, "from_network")
    twin = deep_copy(net)
    config = config_of(twin)
    for index, layer in enumerate(twin.layers):
        if isinstance(layer, SpikingLayer):
            twin.layers[index] = OverTime(to_cell(layer.as_neuron())).train(layer.training)
    configure(twin, config)  # The last layer may have been neurons.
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


class SpikeCheck:
    """A hook before a module without an encoder: refuse a size that it may not follow, and point out analog input."""

    def __init__(self, size: InputSize | None) -> None:
        self._size = size if size and (size.fixed or size.conditions) else None
        self._calls_left = CHECKED_CALLS

    def __call__(self, module: nn.Module, inputs: tuple[Any, ...]) -> None:
        if is_traced() or is_transformed() or not inputs or type(inputs[0]) is not Tensor or inputs[0].is_meta:
            return
        x = inputs[0].detach()
        if self._size and list(shape := x.shape[-len(self._size.shape) :]) != list(self._size.shape):
            raise SizeError.of(self._size, (0, *shape), "what the ANN does depends on its input's size")
        if self._calls_left and x.numel() and not is_captured(x.device):
            self._calls_left -= 1
            if (x.amax() > MAX_EVENTS) | (x.is_floating_point() and (x != x.round()).any()):
                self._calls_left = 0
                warn(
                    "A to_native module has no encoder, and takes this input as an analog current. For spikes, give it "
                    "net.encoder(images), or use from_network, which takes images."
                )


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
    module.register_forward_pre_hook(SpikeCheck(spike_size(net)))
    return module
