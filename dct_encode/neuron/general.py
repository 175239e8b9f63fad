"""First-order neurons that `LIF` does not cover: a leak for each channel, and snnTorch's other resets."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..checks import one_of
from ..torch_utils.tensors import channel_values, narrow, per_channel, widen
from .base import Neuron, State, Step, Temporal, checked_threshold, neuron_kind, threshold_for
from .lif import GAMMA, LEAK_STEPS, RESETS, LIFConstants, LIFState, fire, integer_lif_step, leaked, lif_step

RESET_RULES = ("subtract", "zero", "none", "at once", "refractory", "zero at once")


class GeneralConstants(NamedTuple):
    """The settings of `GeneralLIF`, as `general_step` reads them."""

    threshold: Tensor
    leak: Tensor
    reset: str
    is_integer: bool


def general_step(current: Tensor, state: LIFState, constants: GeneralConstants) -> tuple[Tensor, LIFState]:
    """One step on a current x of shape [N, ...]. With above = u[t-1] > threshold, and kept = leak * u[t-1]:

        "subtract"     u[t] = kept + x[t] - threshold * above
        "zero"         u[t] = kept * (1 - above) + x[t]
        "none"         u[t] = kept + x[t]
        "refractory"   u[t] = (kept + x[t]) * (1 - above)           `Lapicque` with reset_mechanism="zero"
        spike[t] = u[t] > threshold

    "at once" is `Leaky` with reset_delay=False. It fires as "subtract" does, but then
    u[t] = kept + x[t] - threshold * spike[t]. Likewise "zero at once" has u[t] = (kept + x[t]) * (1 - spike[t]).
    """
    threshold, leak, reset, is_integer = constants
    before = state.membrane.expand_as(current)
    above = before > threshold
    kept = leaked(before, leak) if is_integer else leak * before
    charged = (kept * ~above if reset == "zero" else kept) + current
    if reset == "refractory":
        charged = charged * ~above
    membrane = charged - threshold * above if reset in ("subtract", "at once") else charged
    spike = fire(membrane - threshold, threshold, GAMMA)
    if reset == "zero at once":
        return spike, LIFState(membrane * (1 - spike.detach()))
    return spike, LIFState(charged - threshold * spike.detach() if reset == "at once" else membrane)


class GeneralSettings(nn.Module):
    """What `GeneralLIF` and the layer of its potentials share.

    Args:
        threshold: One, or one for each channel. In a quantised network it is an integer, as are the next two.
        leak: Likewise: the share of the membrane kept at each step, from -1 to 1. As an integer, in 4096ths.
        initial: Likewise: the membrane before the first step. It is not a share of the threshold.
        reset: One of `RESET_RULES`.
    """

    threshold: Tensor
    leak: Tensor
    initial: Tensor

    def __init__(self, threshold: Tensor, leak: Tensor, initial: Tensor, reset: str) -> None:
        super().__init__()
        one_of("reset", reset, RESET_RULES)
        self.reset_rule = reset
        self.register_buffer("threshold", checked_threshold(threshold).to(threshold.dtype))
        self.register_buffer("leak", channel_values("leak", leak).to(threshold.dtype))
        self.register_buffer("initial", channel_values("initial", initial).to(threshold.dtype))
        if self.leak.abs().amax() > (1 if threshold.is_floating_point() else LEAK_STEPS):
            raise ValueError(f"leak must be from -1 to 1, or the membrane would grow without end, but got {leak}.")

    def general_constants(self, current: Tensor) -> GeneralConstants:
        """The settings, beside one step's current."""
        is_integer = not self.leak.is_floating_point()
        leak = per_channel(self.leak, current.shape).to(current) / (LEAK_STEPS if is_integer else 1)
        return GeneralConstants(threshold_for(self.threshold, current), leak, self.reset_rule, is_integer)

    def initial_state(self, current: Tensor, constants: Any) -> LIFState:
        """The membrane before the first step."""
        return LIFState(per_channel(self.initial, current.shape).to(current))

    def extra_repr(self) -> str:
        return f"reset={self.reset_rule!r}"


@neuron_kind
class GeneralLIF(GeneralSettings, Neuron):
    """Neurons over all steps: [T, N, ...] -> [T, N, ...]. `general_step` has the equation."""

    State = LIFState
    tensor_names = ("threshold", "leak", "initial")
    takes_integers = True

    @property
    def step(self) -> Step:
        """Where only the leak differs from a LIF's, its kernels serve."""
        if self.reset_rule not in RESETS:
            return general_step
        return lif_step if self.leak.is_floating_point() else integer_lif_step

    def constants(self, current: Tensor) -> Any:
        general = self.general_constants(current)
        return (
            general
            if self.step is general_step
            else LIFConstants(general.threshold, general.leak, GAMMA, False, general.reset == "zero")
        )

    def options(self) -> dict[str, Any]:
        return {"reset": self.reset_rule}


class Potential(GeneralSettings, Temporal):
    """The membrane of such neurons after each step, which a module may use in place of their spikes."""

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        currents = widen(x)
        constants = self.general_constants(currents[0])
        states = [LIFState(*state) if state else self.initial_state(currents[0], constants)]
        for current in currents:
            states.append(general_step(current, states[-1], constants)[1])
        return narrow(torch.stack([each.membrane for each in states[1:]]), x), tuple(states[-1])
