"""The signed integrate-and-fire neuron, which can take a spike back.

In a deep network, a neuron's early input is mostly noise. A binary neuron that fires on it passes the error on, and
the error grows with every layer. This neuron keeps its net spike count at the ReLU of its total input, rounded down.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..checks import UnsupportedError
from ..torch_utils.tensors import PerChannel, per_channel
from .base import (
    MIN_THRESHOLD,
    Neuron,
    as_int,
    checked_initial,
    checked_threshold,
    integer_threshold,
    neuron_kind,
    threshold_for,
)


class SignedState(NamedTuple):
    """The input summed over the steps so far, and the spikes summed likewise."""

    total: Tensor
    spike_count: Tensor


class SignedConstants(NamedTuple):
    """The settings of `SignedIF`, as `signed_step` reads them."""

    threshold: Tensor


def signed_step(current: Tensor, state: SignedState, constants: SignedConstants) -> tuple[Tensor, SignedState]:
    """One step of signed IF neurons, on a current x of shape [N, ...].

        total[t] = total[t-1] + x[t]
        spike[t] = +1 if total[t] > (count[t-1] + 1) * threshold
                   -1 if total[t] < count[t-1] * threshold and count[t-1] > 0
        count[t] = count[t-1] + spike[t]

    The gradient is that of the count without its rounding.
    """
    threshold = constants.threshold
    count = state.spike_count
    total = state.total + current
    up = total > (count + 1) * threshold
    down = (count > 0) & (total < count * threshold)
    spike = up.to(current.dtype) - down.to(current.dtype)
    growth = unrounded_count(total, threshold) - unrounded_count(state.total, threshold)
    return spike + (growth - growth.detach()), SignedState(total, count + spike)


def unrounded_count(total: Tensor, threshold: Tensor) -> Tensor:
    """The smooth function that the net spike count follows."""
    return (total / threshold - 0.5).relu()


@neuron_kind
class SignedIF(Neuron):
    """Signed IF neurons over all steps: [T, ...] -> [T, ...] in {-1, 0, 1}. `signed_step` has the equation.

    Args:
        threshold: A number, or one for each channel C of an input [T, N, C, ...].
        initial: The total before the first step, as a share of the threshold; a half rounds to the nearest count.
        fused: Use a fused kernel where there is one.
    """

    State = SignedState
    step = staticmethod(signed_step)
    polarities = (1, -1)
    tensor_names = ("threshold", "initial", "signed")

    threshold: Tensor
    initial: Tensor

    def __init__(self, threshold: PerChannel, initial: PerChannel = 0.5, fused: bool = True) -> None:
        super().__init__()
        self.register_buffer("threshold", checked_threshold(threshold))
        self.register_buffer("initial", checked_initial(initial).to(self.threshold))
        self.register_buffer("signed", self.threshold.new_ones(()))  # Tells its state_dict from a LIF's.
        self.fused = bool(fused)

    def constants(self, current: Tensor) -> SignedConstants:
        return SignedConstants(threshold_for(self.threshold, current))

    def initial_state(self, current: Tensor, constants: SignedConstants) -> SignedState:
        total = per_channel(self.initial, current.shape).to(current) * constants.threshold
        return SignedState(total, current.new_zeros(()))

    def integer_form(self, units: Tensor, bits: int, saturates: bool) -> "IntegerSignedIF":
        if saturates:
            raise UnsupportedError("Its total cannot saturate, as analog or endless input needs. Use a DCTEncoder.")
        threshold = integer_threshold(self.threshold.clamp(min=MIN_THRESHOLD) / units.flatten())
        return IntegerSignedIF(threshold, as_int(self.initial * threshold), self.fused)

    def extra_repr(self) -> str:
        threshold = f"<{len(self.threshold)} channels>" if self.threshold.ndim else f"{self.threshold.item():g}"
        return f"threshold={threshold}"


@neuron_kind
class IntegerSignedIF(SignedIF):
    """`SignedIF` with integers for its `threshold` and its `initial` total, which is not a share here."""

    takes_integers = True

    def __init__(self, threshold: Tensor, initial: Tensor, fused: bool = True) -> None:
        super().__init__(threshold, fused=fused)
        self.threshold = self.threshold.int()
        self.initial = initial.int()
        self.signed = torch.ones_like(self.get_buffer("signed"), dtype=torch.int32)

    def initial_state(self, current: Tensor, constants: SignedConstants) -> SignedState:
        return SignedState(per_channel(self.initial, current.shape).to(current), current.new_zeros(()))
