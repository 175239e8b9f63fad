"""The phase-coded neuron, whose spikes halve in weight at each step (Kim et al., 2018).

T equal spikes tell T values apart, and these about 2^T. The neuron waits until its input is roughly right, and then
sends it from the coarsest digit to the finest. A -1 takes back what early input made it overshoot.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..checks import checked_int
from .base import MAX_INT32, Neuron, as_int, neuron_kind

TRIGGER = 0.5
MAX_STEP = 2**14


class PhaseState(NamedTuple):
    """The value that the spikes so far stand for, and each sample's count of steps [N]."""

    sent: Tensor
    clock: Tensor


class PhaseConstants(NamedTuple):
    """The settings of `PhaseNeuron`, as `phase_step` reads them."""

    range: Tensor
    start: int
    length: int


def spike_weight(clock: Tensor, start: int, length: int) -> Tensor:
    """1/2, 1/4, ... in the `length` steps from `start`, and 0 in all others."""
    phase = clock - start
    return torch.where((phase >= 0) & (phase < length), 0.5 ** (phase.clamp(0, length) + 1), 0)


def phase_step(target: Tensor, state: PhaseState, constants: PhaseConstants) -> tuple[Tensor, PhaseState]:
    """One step of phase-coded neurons. Their input [N, ...] is the value to send, as far as it is known by now.

        level[t] = range / 2^(t - start + 1)   for start <= t < start + length; at other steps there is no spike
        spike[t] = sign(target[t] - sent[t-1])   if |target[t] - sent[t-1]| > level[t] / 2, else 0
        sent[t]  = sent[t-1] + spike[t] * level[t]

    Spikes have no gradient.
    """
    weight = spike_weight(state.clock, constants.start, constants.length).view(-1, *[1] * (target.ndim - 1))
    level = weight * constants.range
    missing = target.detach() - state.sent
    fires = (missing.abs() > TRIGGER * level) & (weight > 0)
    spike = missing.sign() * fires
    return spike, PhaseState(state.sent + spike * level, state.clock + 1)


class Timed(nn.Module):
    """For a layer that acts in the `length` steps from `start`. Its `state_dict` keeps the two with the weights."""

    start: int
    length: int

    def set_window(self, start: int, length: int) -> None:
        """Set both, once they are known to be valid."""
        if checked_int("start", start, minimum=0) + checked_int("length", length) > MAX_STEP:
            raise ValueError(f"A layer must be done by step {MAX_STEP}, but got start={start} and length={length}.")
        self.start = start
        self.length = length

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.start, self.length], dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.set_window(*map(round, state.tolist()))

    def extra_repr(self) -> str:
        return f"start={self.start}, length={self.length}"


@neuron_kind
class PhaseNeuron(Timed, Neuron):
    """Phase-coded neurons over all steps: [T, N, ...] -> [T, N, ...] in {-1, 0, 1}. `phase_step` has the equation.

    Args:
        range: How far from `centre` a value can be sent. It broadcasts over one step [N, ...], as does `centre`.
        centre: The value that no spikes stand for.
        start: The first step at which the neurons may fire, counted from 0.
        length: The number of those steps.
        fused: Use a fused kernel where there is one.
    """

    State = PhaseState
    step = staticmethod(phase_step)
    polarities = (1, -1)
    tensor_names = ("range", "centre")
    takes_integers = True

    range: Tensor
    centre: Tensor

    def __init__(self, range: Tensor, centre: Tensor, start: int, length: int, fused: bool = True) -> None:
        super().__init__()
        if not (range > 0).all():
            raise ValueError("range must be positive.")
        self.register_buffer("range", range.detach().clone())
        self.register_buffer("centre", centre.detach().clone())
        self.set_window(start, length)
        self.fused = bool(fused)

    def constants(self, current: Tensor) -> PhaseConstants:
        return PhaseConstants(self.range.to(current), self.start, self.length)

    def initial_state(self, current: Tensor, constants: PhaseConstants) -> PhaseState:
        return PhaseState(self.centre.to(current), current.new_zeros(current.shape[0]))

    def integer_form(self, units: Tensor, bits: int, saturates: bool) -> "PhaseNeuron":
        levels = 2**self.length  # The range stays whole however often it is halved.
        reach = as_int(self.range / units / levels).clamp(1, MAX_INT32 // levels) * levels
        return PhaseNeuron(reach, as_int(self.centre / units), self.start, self.length, self.fused)

    def largest_state(self, peak: Tensor, steps: int) -> Tensor:
        return peak + (self.centre.abs() + self.range).amax()  # It holds its input less what it has sent.

    def options(self) -> dict[str, Any]:
        return {"start": self.start, "length": self.length, "fused": self.fused}
