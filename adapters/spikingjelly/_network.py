"""A converted network, made of SpikingJelly's neurons."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from dct_encode import LIF, SpikingNetwork
from dct_encode.network.module import with_neurons
from dct_encode.neuron import Neurons
from dct_encode.neuron.lif import LEAST_THRESHOLD, Reset, options_of
from dct_encode.neuron.signed import CellOverTime, SignedIF
from dct_encode.neuron.temporal import State
from dct_encode.support.channels import per_channel
from dct_encode.support.checks import advise
from dct_encode.support.modules import exclusive
from dct_encode.support.precision import widen

from ._neuron import SignedIFNode, paper_node


def node_options(source: LIF) -> dict[str, Any]:
    """The arguments of `lif` for these neurons."""
    options = options_of(source)
    if options.pop("learn_leak"):
        advise("SpikingJelly's LIFNode cannot learn its leak, which keeps its present value.")
    return options


class NodeOverTime(Neurons):
    """Runs a node over [T, N, ...] in either step mode, and leaves it reset."""

    initial: Tensor

    def __init__(self, source: LIF) -> None:
        super().__init__()
        self.node = paper_node(**node_options(source), step_mode="m")
        self.register_buffer("initial", source.initial.clone())

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        node: Any = self.node
        shape = x.shape[1:]
        start = widen(per_channel(self.initial, shape).expand(shape)) + node.rest
        with exclusive(self):
            try:
                node.v = state[0] if state else start.contiguous()
                node.pending = state[1] if state and node.delay else None
                spikes = node(x) if node.step_mode == "m" else torch.stack([node(current) for current in x])
                return spikes, ((node.v, node.pending) if node.delay else (node.v,))
            finally:
                node.reset()

    def as_lif(self) -> LIF:
        node = self.node
        if (node.v_threshold, node.v_reset) not in ((1 / node.leak, None), (1, 0)) or node.v_reset == 0 != node.rest:
            raise ValueError("A node's v_threshold or v_reset was changed, which LIF cannot follow. Set its threshold.")
        threshold = node.threshold.clamp(min=LEAST_THRESHOLD)
        learn = isinstance(node.threshold, nn.Parameter)
        reset: Reset = "subtract" if node.v_reset is None else "zero"
        return LIF(
            threshold, node.leak, node.gamma, node.delay, initial=self.initial, reset=reset, learn_threshold=learn
        )


def from_network(net: SpikingNetwork) -> SpikingNetwork:
    """A trainable copy of `net` whose neurons are SpikingJelly's: images [N, ...] -> logits. Needs no reset.

    Example:
        >>> torch.allclose(from_network(net)(images), net(images), atol=1e-5)
        True
    """
    return with_neurons(
        net, lambda lif: CellOverTime(SignedIFNode(lif, "m")) if isinstance(lif, SignedIF) else NodeOverTime(lif)
    )
