"""A converted network as an ordinary SpikingJelly module."""

from __future__ import annotations

from typing import Any

from spikingjelly.activation_based import base, layer
from torch import Tensor, nn

from dct_encode import LIF, SpikingNetwork
from dct_encode.layers import AvgPool2d, LockedDropout
from dct_encode.network.native import as_module
from dct_encode.neuron import Neurons
from dct_encode.neuron.signed import SignedIF
from dct_encode.neuron.temporal import Held, Temporal, carry_on, each_step

from ._network import node_options
from ._neuron import SignedIFNode, lif, paper_node

_FAMILIES = ("Conv", "ConvTranspose", "AvgPool", "AdaptiveAvgPool")
_NAMES = ("Linear", "Flatten", *(f"{family}{axes}d" for family in _FAMILIES for axes in (1, 2, 3)))
_STOCK = {getattr(nn, name): getattr(layer, name) for name in _NAMES} | {AvgPool2d: layer.AvgPool2d}


def to_native(net: SpikingNetwork) -> nn.Module:
    """A trainable copy without the encoder: spikes [N, ...] -> that step's output, or [T, N, ...] -> each step's.

    It starts in single-step mode, and keeps its state until `functional.reset_net`. The mean of its outputs over the
    steps is the logits.

    Example:
        >>> from spikingjelly.activation_based import functional
        >>> native = to_native(net)
        >>> functional.set_step_mode(native, "m")
        >>> torch.allclose(native(net.encoder(images)).mean(0), net(images), atol=1e-5)
        True
    """
    return as_module(net, _translate)


class Stepped(base.MemoryModule):
    """A layer that SpikingJelly does not have, in either step mode."""

    _held: Held | None

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.layer = inner
        self.reset()

    def forward(self, *inputs: Tensor) -> Tensor:
        single = self.step_mode == "s"
        if not isinstance(self.layer, Temporal):
            return self.layer(*inputs) if single else each_step(self.layer, *inputs)
        output, self._held = carry_on(self.layer, [x[None] if single else x for x in inputs], self._held)
        return output[0] if single else output

    def reset(self) -> None:
        self._held = None

    def detach(self) -> None:
        if self._held:
            self._held = self._held[0], tuple(each.detach() for each in self._held[1])


def _translate(own: Any) -> nn.Module:
    if isinstance(own, Neurons):
        return _neurons(own.as_lif())
    if isinstance(own, LockedDropout) and not own.channels and own.p < 1:
        return layer.Dropout(own.p)
    if type(own) not in _STOCK:
        return Stepped(own)
    own.__class__ = _STOCK[type(own)]  # SpikingJelly's subclass adds only the step mode.
    own.step_mode = "s"
    return own


def _neurons(source: LIF) -> nn.Module:
    if isinstance(source, SignedIF):
        return SignedIFNode(source)
    if not source.initial.any():
        return lif(**node_options(source))
    node = paper_node(**node_options(source))
    node.register_buffer("initial", source.initial.clone())
    return node
