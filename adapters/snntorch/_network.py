"""A converted network, made of snnTorch's neurons."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from dct_encode import LIF, SpikingNetwork
from dct_encode.network.module import with_neurons
from dct_encode.neuron import Neurons
from dct_encode.neuron.lif import LEAST_THRESHOLD, leak_of, options_of
from dct_encode.neuron.signed import CellOverTime, SignedIF
from dct_encode.neuron.temporal import State
from dct_encode.support.channels import per_channel
from dct_encode.support.modules import exclusive

from ._neuron import SignedLeaky, lif


class LeakyOverTime(Neurons):
    """Loops a `Leaky` over [T, N, ...] with an explicit `mem`."""

    initial: Tensor

    def __init__(self, source: LIF) -> None:
        super().__init__()
        self.neuron = lif(**options_of(source))
        self.neuron.to(source.threshold.device).unlist()
        self.register_buffer("initial", source.initial.clone())
        self._fixed_leak = leak_of(source)

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        shape = x.shape[1:]
        mem = state[0] if state else (per_channel(self.initial, shape) * self.neuron.threshold_for(x[0])).expand(shape)
        spikes = []
        with exclusive(self):
            try:
                for current in x:
                    spike, mem = self.neuron(current, mem)
                    spikes.append(spike)
            finally:
                self.neuron.mem = self.neuron.reset = mem.new_zeros(0)
        return torch.stack(spikes), (mem,)

    def as_lif(self) -> LIF:
        neuron = self.neuron
        unchanged = neuron.beta == neuron.beta.new_tensor(self._fixed_leak)
        return LIF(
            neuron.threshold.clamp(min=LEAST_THRESHOLD),
            self._fixed_leak if unchanged else neuron.beta.clamp(0, 1).item(),
            neuron.gamma,
            neuron.delay,
            initial=self.initial,
            reset=neuron.reset_mechanism,
            learn_threshold=isinstance(neuron.threshold, nn.Parameter),
            learn_leak=isinstance(neuron.beta, nn.Parameter),
        )


def from_network(net: SpikingNetwork) -> SpikingNetwork:
    """A trainable copy of `net` whose neurons are `snntorch.Leaky`: images [N, ...] -> logits. Needs no reset.

    Example:
        >>> torch.allclose(from_network(net)(images), net(images), atol=1e-5)
        True
    """
    return with_neurons(net, _over_time)


def _over_time(source: LIF) -> Neurons:
    if not isinstance(source, SignedIF):
        return LeakyOverTime(source)
    neuron = SignedLeaky(source).to(source.threshold.device)
    neuron.unlist()
    return CellOverTime(neuron)
