"""The paper's networks on each framework's neurons, set up for a pass over a whole test set."""

from __future__ import annotations

import snntorch
import torch
from spikingjelly.activation_based import neuron

from dct_encode import LIF, SpikingNetwork
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

ADAPTERS = {"snntorch": dct_snn, "spikingjelly": dct_sj}
COMPILED_SHAPES = 64  # Each layer of each framework is compiled for its own shape.


def for_evaluation(net: SpikingNetwork, framework: str, compile: bool) -> SpikingNetwork:
    """`from_network`, with fewer trips through memory. The neurons must have one threshold to a layer."""
    twin = ADAPTERS[framework].from_network(net)
    for ours, theirs in zip(net.layers, twin.layers, strict=True):
        if isinstance(ours, LIF):  # The currents lie channels last, which stacking the steps would undo.
            theirs.register_forward_pre_hook(lambda _, inputs: inputs[0].movedim(2, -1))
            theirs.register_forward_hook(lambda _, inputs, spikes: spikes.movedim(-1, 2))
    for layer in twin.modules():
        if isinstance(layer, neuron.BaseNode):
            layer.step_mode = "s"
        if compile and isinstance(layer, snntorch.Leaky | neuron.BaseNode):
            torch._dynamo.config.recompile_limit = COMPILED_SHAPES  # noqa: SLF001
            layer.compile(dynamic=False)
    return twin
