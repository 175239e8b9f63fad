"""Layers that keep a running total: a membrane as an output, and the two ends of a phase-coded network's totals.

Between those and the neurons, a node's output at a step is the ANN's value as far as it is known by then.
"""

from typing import Any

import torch
from torch import Tensor

from ..checks import checked_int
from ..neuron.base import State, Temporal
from ..neuron.general import Potential
from ..neuron.phase import Timed, spike_weight
from ..torch_utils.internals import is_traced
from ..torch_utils.tensors import narrow, widen
from .kind import Kind, NeuronKind, register


class Accumulator(Timed, Temporal):
    """The membrane after weights that read phase-coded spikes. It only shifts and adds.

    total[t] = total[t-1] + x[t] / 2^(t - start + 1)   for start <= t < start + length, and from total = bias

    In a quantised network, x is first multiplied by 2^fraction_bits, so that the total stays whole.
    """

    bias: Tensor

    def __init__(self, bias: Tensor, start: int, length: int, fraction_bits: int = 0) -> None:
        super().__init__()
        self.fraction_bits = checked_int("fraction_bits", fraction_bits, minimum=0)
        self.register_buffer("bias", bias.detach().clone())
        self.set_window(start, length)

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        x = widen(x)
        total, clock = state or (self.bias.to(x), x.new_zeros(x.shape[1]))
        steps = x.shape[0]
        clocks = clock + torch.arange(steps, device=x.device)[:, None]
        spike_weights = spike_weight(clocks, self.start, self.length).view(steps, -1, *[1] * (x.ndim - 2))
        if self.fraction_bits:
            spike_weights = spike_weights * 2.0**self.fraction_bits
        totals = x * spike_weights  # Summed in place, which keeps the memory layout.
        for step in range(steps):
            totals[step] += total
            total = totals[step].clone() if totals.requires_grad or is_traced() else totals[step]
        return narrow(totals, self.bias), (total.clone(), clock + steps)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.start, self.length, self.fraction_bits], dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        super().set_extra_state(state[:2])
        self.fraction_bits = round(float(state[2]))


class Increments(Timed, Temporal):
    """A network's output: silent until `start`, and then the growth of its input, times the network's latency.

    So the mean of its outputs over all steps is its last input, as in any other network.
    """

    def __init__(self, start: int, length: int) -> None:
        super().__init__()
        self.set_window(start, length)

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        values = widen(x)
        emitted, clock = state or (torch.zeros_like(values[0]), values.new_zeros(x.shape[1]))
        clocks = clock + torch.arange(x.shape[0], device=x.device)[:, None]
        values = torch.where((clocks >= self.start).view(x.shape[0], -1, *[1] * (x.ndim - 2)), values, 0)
        growth = values - torch.cat([emitted[None], values[:-1]])
        return (growth * (self.start + self.length)).to(x.dtype), (values[-1].clone(), clock + x.shape[0])


class _Accumulator(Kind):
    takes_integers = True


register(_Accumulator(Accumulator, "start", "length", "fraction_bits", tensors=("bias",), analog=True))
register(Kind(Increments, "start", "length", analog=True))


class _Potential(NeuronKind):
    def describe(self, layer: Any) -> dict[str, Any] | None:
        return layer.options() if type(layer) is Potential else None


register(_Potential(Potential, in_units=True, analog=True))
