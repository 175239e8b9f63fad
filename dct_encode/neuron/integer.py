"""Neurons whose thresholds and membranes are whole numbers, for `quantize`.

They compute in float32, which holds every whole number up to 2^24 exactly.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..support.channels import per_channel
from ..support.checks import one_of
from .base import Neuron, Step, checked_threshold, neuron_kind, threshold_for
from .lif import RESETS, LIFConstants, LIFState, Reset, checked_leak, lif_step
from .signed import SignedConstants, SignedIF, SignedState
from .surrogate import checked_gamma, fire

LEAK_STEPS = 4096  # A leak is a whole number of these.


def leaked(membrane: Tensor, leak: Tensor) -> Tensor:
    """`(membrane * k + 2048) >> 12` for `leak = k / 4096`, in two parts that each stay below 2^24."""
    high = (membrane / LEAK_STEPS).floor()
    low = membrane - high * LEAK_STEPS
    k = leak * LEAK_STEPS
    whole = (high * k + ((low * k + LEAK_STEPS // 2) / LEAK_STEPS).floor()).detach()
    return whole + leak * (membrane - membrane.detach()) if membrane.requires_grad else whole


def integer_lif_step(current: Tensor, state: LIFState, constants: LIFConstants) -> tuple[Tensor, LIFState]:
    """One step of integer LIF neurons, on a current x of shape [N, ...]. It is `lif_step` with a rounded leak.

    u[t] = round(leak * u[t-1]) + x[t] - threshold * spike[t-1]     with a soft reset
    u[t] = round(leak * u[t-1]) * (1 - spike[t-1]) + x[t]           with a reset to zero
    spike[t] = u[t] > threshold
    """
    threshold = constants.threshold
    before = state.membrane.expand_as(current)
    fired_before = before > threshold
    kept = leaked(before, constants.leak)
    membrane = kept * ~fired_before + current if constants.reset_to_zero else kept - threshold * fired_before + current
    firing = before if constants.delay else membrane
    return fire(firing - threshold, threshold, constants.gamma), LIFState(membrane)


@neuron_kind
class IntegerLIF(Neuron):
    """Integer LIF neurons over all steps: [T, ...] -> [T, ...]. `integer_lif_step` has the equation.

    Args:
        threshold: A whole number, or one for each channel.
        initial: The membrane before the first step, likewise. It is not a share of the threshold.
        leak: The share of the membrane kept at each step. It is rounded to 4096ths.
        gamma, delay, reset, fused: As for `LIF`.
    """

    State = LIFState
    tensor_names = ("threshold", "initial")
    takes_integers = True

    threshold: Tensor
    initial: Tensor

    def __init__(
        self, threshold: Tensor, initial: Tensor, leak: float, gamma: float, delay: bool, reset: Reset, fused: bool
    ) -> None:
        super().__init__()
        one_of("reset", reset, RESETS)
        self.register_buffer("threshold", checked_threshold(threshold).int())
        self.register_buffer("initial", initial.int())
        self.leak = round(checked_leak(leak) * LEAK_STEPS) / LEAK_STEPS
        self.gamma = checked_gamma(gamma)
        self.delay = bool(delay)
        self.reset_mechanism = reset
        self.fused = bool(fused)

    @property
    def step(self) -> Step:
        """Without a leak there is nothing to round, and the LIF's kernels serve."""
        return lif_step if self.leak == 1 else integer_lif_step

    def constants(self, current: Tensor) -> LIFConstants:
        threshold = threshold_for(self.threshold, current)
        leak = current.new_full((), self.leak)
        return LIFConstants(threshold, leak, self.gamma, self.delay, self.reset_mechanism == "zero")

    def initial_state(self, current: Tensor, constants: LIFConstants) -> LIFState:
        return LIFState(per_channel(self.initial, current.shape).to(current))

    def options(self) -> dict[str, Any]:
        options = {"leak": self.leak, "gamma": self.gamma, "delay": self.delay, "reset": self.reset_mechanism}
        return options | {"fused": self.fused}

    def extra_repr(self) -> str:
        return f"leak={self.leak:g}, delay={self.delay}, reset={self.reset_mechanism!r}"


@neuron_kind
class IntegerSignedIF(SignedIF):
    """`SignedIF` with whole numbers for its `threshold` and its `initial` total, which is not a share here."""

    takes_integers = True

    def __init__(self, threshold: Tensor, initial: Tensor, fused: bool = True) -> None:
        super().__init__(threshold, fused=fused)
        self.threshold = self.threshold.int()
        self.initial = initial.int()
        self.signed = torch.ones_like(self.get_buffer("signed"), dtype=torch.int32)

    def initial_state(self, current: Tensor, constants: SignedConstants) -> SignedState:
        return SignedState(per_channel(self.initial, current.shape).to(current), current.new_zeros(()))
