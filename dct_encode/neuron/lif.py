"""The paper's leaky integrate-and-fire (LIF) neuron."""

import math
from typing import Any, Literal, NamedTuple

from torch import Tensor, nn

from ..checks import one_of
from ..torch_utils.modules import register_tensor
from ..torch_utils.tensors import PerChannel, per_channel
from .base import MIN_THRESHOLD, Neuron, checked_initial, checked_threshold, has_dynamics_of, neuron_kind, threshold_for
from .general import GeneralLIF
from .surrogates import GAMMA, Surrogate, fire

LEAK = 0.9901


def checked_gamma(gamma: float) -> float:
    """The surrogate's height as a float, once it is known to be valid."""
    if not 0 <= gamma < math.inf:
        raise ValueError(f"gamma scales the surrogate gradient and must be at least 0, but got {gamma}.")
    return float(gamma)


Reset = Literal["subtract", "zero"]
RESETS = ("subtract", "zero")


class LIFState(NamedTuple):
    """The membrane potential u, before the reset that a spike causes in the next step."""

    membrane: Tensor


class LIFConstants(NamedTuple):
    """The settings of `LIF`, as `lif_step` reads them."""

    threshold: Tensor
    leak: Tensor
    gamma: float
    delay: bool
    reset_to_zero: bool


def lif_step(current: Tensor, state: LIFState, constants: LIFConstants) -> tuple[Tensor, LIFState]:
    """One step of LIF neurons, on a current x of shape [N, ...].

        u[t] = leak * u[t-1] + x[t] - threshold * spike[t-1]     with a soft reset
        u[t] = leak * u[t-1] * (1 - spike[t-1]) + x[t]           with a reset to zero
        spike[t] = u[t] > threshold

    The output is spike[t], or spike[t-1] with a delay.
    """
    threshold = constants.threshold
    before = state.membrane.expand_as(current)
    fired_before = before > threshold  # A comparison has no gradient, so the reset is detached.
    if constants.reset_to_zero:
        membrane = constants.leak * before * ~fired_before + current
    else:
        membrane = constants.leak * before + current - threshold * fired_before
    firing = before if constants.delay else membrane
    return fire(firing - threshold, threshold, constants.gamma), LIFState(membrane)


@neuron_kind
class LIF(Neuron):
    """Leaky integrate-and-fire neurons over all steps: [T, ...] -> [T, ...]. Keeps no state.

        u[t] = leak * u[t-1] + x[t] - threshold * spike[t-1]
        spike[t] = u[t] > threshold

    The reset is detached, and a spike's slope is `gamma * max(0, 1 - |u / threshold - 1|) / threshold`.

    Args:
        threshold: A number, or one for each channel C of an input [T, N, C, ...].
        leak: The share of the membrane kept at each step; 1 for no leak.
        gamma: The height of the surrogate gradient.
        delay: Emit each spike one step later, as the paper's code does.
        initial: The membrane before the first step, as a share of the threshold up to 1; may be per channel.
        reset: "subtract" as above, or "zero": a spike clears the membrane, the only reset that NIR has.
        learn_threshold: Train the threshold.
        learn_leak: Train the leak, which is held within [0, 1].
        fused: Use a fused kernel where there is one. In a network, second derivatives need it off.

    Examples:
        >>> LIF(threshold=1.0)(torch.full((6, 1), 0.4)).flatten()
        tensor([0., 0., 1., 0., 0., 1.])
    """

    State = LIFState
    step = staticmethod(lif_step)
    tensor_names = ("threshold", "initial", "leak")

    threshold: Tensor
    initial: Tensor
    reset_mechanism: Reset = "subtract"  # Not `reset`, which SpikingJelly would call.

    def __init__(
        self,
        threshold: PerChannel = 1.0,
        leak: float = LEAK,
        gamma: float = GAMMA,
        delay: bool = False,
        *,
        initial: PerChannel = 0.0,
        reset: Reset = "subtract",
        learn_threshold: bool = False,
        learn_leak: bool = False,
        fused: bool = True,
    ) -> None:
        super().__init__()
        one_of("reset", reset, RESETS)
        register_tensor(self, "threshold", checked_threshold(threshold), learn_threshold)
        self.register_buffer("initial", checked_initial(initial).to(self.threshold))
        leak = checked_leak(leak)
        self.leak: float | Tensor = nn.Parameter(self.threshold.new_tensor(leak)) if learn_leak else leak
        self.gamma = checked_gamma(gamma)
        self.delay = bool(delay)
        self.reset_mechanism = reset
        self.fused = bool(fused)

    def constants(self, current: Tensor) -> LIFConstants:
        """Internal: the settings, beside one step's current."""
        learned = self.leak
        leak = learned.to(current).clamp(0, 1) if isinstance(learned, Tensor) else current.new_full((), learned)
        threshold = threshold_for(self.threshold, current)
        return LIFConstants(threshold, leak, self.gamma, self.delay, self.reset_mechanism == "zero")

    def initial_state(self, current: Tensor, constants: LIFConstants) -> LIFState:
        """Internal: the membrane before the first step."""
        return LIFState(per_channel(self.initial, current.shape).to(current) * constants.threshold)

    def options(self) -> dict[str, Any]:
        """Internal: the constructor's arguments other than tensors."""
        return {
            "leak": leak_of(self),
            "gamma": self.gamma,
            "delay": self.delay,
            "reset": self.reset_mechanism,
            "learn_threshold": isinstance(self.threshold, nn.Parameter),
            "learn_leak": isinstance(self.leak, Tensor),
            "fused": self.fused,
        }

    def as_general(self) -> GeneralLIF:
        """Internal: a `GeneralLIF` that fires the same spikes, and learns nothing."""
        if not has_dynamics_of(self, LIF):
            return super().as_general()
        threshold = self.threshold.detach().clamp(min=MIN_THRESHOLD)
        options: dict[str, Any] = {"surrogate": Surrogate(height=self.gamma), "delay": self.delay, "fused": self.fused}
        return GeneralLIF(threshold, leak_of(self), self.initial * threshold, self.reset_mechanism, **options)

    def extra_repr(self) -> str:
        """The settings, for `print`."""
        threshold = f"<{len(self.threshold)} channels>" if self.threshold.ndim else f"{self.threshold.item():g}"
        reset = ", reset='zero'" if self.reset_mechanism == "zero" else ""
        return f"threshold={threshold}, leak={leak_of(self):g}, gamma={self.gamma:g}, delay={self.delay}{reset}"


def leak_of(layer: Any) -> float:
    """The leak in effect, learned or not."""
    return float(layer.leak.detach().clamp(0, 1)) if isinstance(layer.leak, Tensor) else layer.leak


def checked_leak(leak: float) -> float:
    """The leak as a float, once it is known to be valid."""
    if not 0 <= leak <= 1:
        raise ValueError(f"leak is the share of the membrane kept at each step and must be in [0, 1], but got {leak}.")
    return float(leak)
