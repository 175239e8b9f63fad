"""One step of `GeneralLIF`: a leaky neuron with any of the frameworks' resets, a synaptic current and recurrence."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .surrogates import Surrogate, fire

LEAK_STEPS = 4096  # In a quantised network, a leak is an integer of these.


class Reset(NamedTuple):
    """What a spike does to the membrane, and when."""

    how: str  # It may "subtract" the threshold, set the membrane to "zero", or do "nothing".
    when: str  # "at once", or in the next step: "before leak" or "after charge".


RESET_RULES = {
    "subtract": Reset("subtract", "after charge"),  # The paper's, and the default of snnTorch.
    "zero": Reset("zero", "before leak"),
    "none": Reset("nothing", "before leak"),
    "at once": Reset("subtract", "at once"),  # snnTorch's reset_delay=False
    "refractory": Reset("zero", "after charge"),  # snnTorch's "zero" in all neurons but `Leaky`
    "zero at once": Reset("zero", "at once"),
    "subtract first": Reset("subtract", "before leak"),  # SpikingJelly's v_reset=None
    "hold": Reset("nothing", "before leak"),  # SpikingJelly's `SynapseFilter`, which does not leak while input comes.
}


class GeneralState(NamedTuple):
    """The membrane u. Neurons with a synapse also have its current i, and their last spike."""

    membrane: Tensor
    current: Tensor | None = None
    spike: Tensor | None = None


class GeneralConstants(NamedTuple):
    """The settings of `GeneralLIF` as they take effect. That class explains them."""

    threshold: Tensor
    leak: Tensor
    decay: Tensor | None
    gain: Tensor | None
    feedback: Tensor | None
    recurrent_weight: Tensor | None
    recurrent_bias: Tensor | None
    reset: str
    surrogate: Surrogate
    detach_reset: bool
    delay: bool
    is_alpha: bool
    rounds: bool  # They are integers, and leak.
    limit: int | None
    emits_membrane: bool


def general_step(x: Tensor, state: GeneralState, constants: GeneralConstants) -> tuple[Tensor, GeneralState]:
    """One step on an input x of shape [N, ...].

        i[t] = decay * i[t-1] + gain * (x[t] + recurrent(spike[t-1]))
        u[t] = leak * u[t-1] + i[t], with one of `RESET_RULES`
        spike[t] = u[t] > threshold

    Without a synapse, i[t] is `gain * x[t]`. In an alpha neuron, u[t] takes i[t-1], and a reset acts on i too.
    """
    c = constants
    how, when = RESET_RULES[c.reset]

    def reset(u: Tensor, fired: Tensor) -> Tensor:
        return u - c.threshold * fired if how == "subtract" else u * (1 - fired) if how == "zero" else u

    def kept(u: Tensor, share: Tensor) -> Tensor:
        return leaked(u, share) if c.rounds else share * u

    def saturated(u: Tensor) -> Tensor:
        return u if c.limit is None else u.clamp(-c.limit, c.limit)

    before = state.membrane.expand_as(x)
    passes_gradient = not c.detach_reset and when != "at once"
    above = _spike(before, c) if passes_gradient else (before > c.threshold).to(x.dtype)

    drive = x if state.spike is None else with_recurrence(x, state.spike.expand_as(x), c)
    current = drive if c.gain is None else c.gain * drive
    if state.current is not None and c.decay is not None:
        current = saturated(kept(state.current, c.decay) + current)
    inflow = state.current if c.is_alpha and state.current is not None else current

    start = reset(before, above) if when == "before leak" else before
    leak = c.leak + (1 - c.leak) * x if c.reset == "hold" else c.leak
    charged = kept(start, leak) + inflow
    if c.is_alpha and how == "subtract":
        return _subtracting_alpha(charged, current, state, c)
    potential = charged if when == "before leak" else reset(charged, above)
    spike = _spike(potential, c)
    membrane = saturated(
        reset(charged, spike.detach() if c.detach_reset else spike) if when == "at once" else potential
    )

    output = membrane if c.emits_membrane else _spike(before, c) if c.delay else spike
    if c.decay is None:
        return output, GeneralState(membrane)
    return output, GeneralState(membrane, reset(current, above) if c.is_alpha else current, spike)


def with_recurrence(x: Tensor, spikes: Tensor, constants: GeneralConstants) -> Tensor:
    """The input [N, ...] plus what the neurons' own last spikes add to it."""
    weight = constants.recurrent_weight
    if constants.feedback is not None:
        return x + constants.feedback * spikes
    if weight is None:
        return x
    if weight.ndim == 2:
        return x + F.linear(spikes, weight, constants.recurrent_bias)
    return x + F.conv2d(spikes, weight, constants.recurrent_bias, padding="same")


def leaked(membrane: Tensor, leak: Tensor) -> Tensor:
    """`(membrane * k + 2048) >> 12` for `leak = k / 4096`, in two parts that each stay below 2^24."""
    high = (membrane / LEAK_STEPS).floor()
    low = membrane - high * LEAK_STEPS
    k = leak * LEAK_STEPS
    rounded = (high * k + ((low * k + LEAK_STEPS // 2) / LEAK_STEPS).floor()).detach()
    return rounded + leak * (membrane - membrane.detach()) if membrane.requires_grad else rounded


def _spike(membrane: Tensor, constants: GeneralConstants) -> Tensor:
    shape, sharpness, height, is_relative = constants.surrogate
    unit = constants.threshold.detach() if is_relative else 1.0
    return fire(membrane - constants.threshold, unit, height, shape, sharpness)


def _subtracting_alpha(
    charged: Tensor, current: Tensor, state: GeneralState, c: GeneralConstants
) -> tuple[Tensor, GeneralState]:
    """The end of a step of snnTorch's `Alpha` with reset_mechanism="subtract".

    That has an excitatory and an inhibitory current, and its membrane is `scale` times their sum. A spike takes the
    threshold off the first and clears the second, which is added to the potential once.
    """
    assert c.gain is not None and c.decay is not None and state.current is not None and state.spike is not None  # noqa: PT018
    fired = state.spike.detach()
    scale = c.gain / (c.decay - c.leak)
    inhibition = state.membrane / scale - state.current / c.gain
    excitation = current / c.gain - c.threshold * fired
    potential = charged + inhibition * fired
    spike = _spike(potential, c)
    membrane = torch.where(fired > 0, scale * excitation, charged)
    return potential if c.emits_membrane else spike, GeneralState(membrane, c.gain * excitation, spike)
