"""The paper's leaky integrate-and-fire neuron."""

from __future__ import annotations

import math
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from .. import kernels
from ..support.channels import PerChannel, channel_values, per_channel
from ..support.checks import one_of
from ..support.precision import narrow, widen
from . import fused as fused_lif
from .surrogate import GAMMA, fire
from .temporal import State, Temporal

LEAK = 0.9901
Reset = Literal["subtract", "zero"]
RESETS = ("subtract", "zero")
NOT_IN_NIR = (
    'NIR has no soft reset, and no delay or initial potential in a neuron. Build it with reset="zero", or convert with '
    'reset="zero" and use dct_encode.export.to_nir.'
)
LEAST_THRESHOLD = 1e-12  # Keeps a learned threshold from changing sign.


def lif(
    x: Tensor, membrane: Tensor, threshold: Tensor, leak: Tensor, gamma: float, delay: bool, to_zero: bool
) -> tuple[Tensor, Tensor]:
    """The definition: currents [T, ...] and the membrane before them -> spikes, and the membrane after.

    u[t] = leak * u[t-1] + x[t] - threshold * spike[t-1]
    spike[t] = u[t] > threshold

    With `to_zero`, the first line is u[t] = leak * u[t-1] * (1 - spike[t-1]) + x[t].
    """
    u = membrane.expand(x.shape[1:])
    spikes = [fire(u - threshold, threshold, gamma)]
    for current in x:
        fired = spikes[-1].detach()
        u = leak * u * (1 - fired) + current if to_zero else leak * u + current - threshold * fired
        spikes.append(fire(u - threshold, threshold, gamma))
    return torch.stack(spikes[:-1] if delay else spikes[1:]), u


def checked_threshold(threshold: PerChannel, leak: float = LEAK, gamma: float = GAMMA) -> Tensor:
    """The threshold as a tensor, once all three settings of a neuron are known to be valid."""
    tensor = channel_values("threshold", threshold)
    if (tensor <= 0).any():
        raise ValueError(f"threshold must be positive, but got {threshold}.")
    if not 0 <= leak <= 1:
        raise ValueError(f"leak is the share of the membrane kept at each step and must be in [0, 1], but got {leak}.")
    if not 0 <= gamma < math.inf:
        raise ValueError(f"gamma scales the surrogate gradient and must be at least 0, but got {gamma}.")
    return tensor


def register(module: nn.Module, name: str, value: Tensor, learn: bool) -> None:
    """Keep `value` in the module's `state_dict`, as a parameter or a buffer."""
    if learn:
        module.register_parameter(name, nn.Parameter(value))
    else:
        module.register_buffer(name, value)


class Neurons(Temporal):
    """A layer that emits spikes: `LIF`, or a framework's neurons standing in for one."""

    def as_lif(self) -> LIF:
        """Internal: a `LIF` that fires the same spikes."""
        return cast("LIF", self)


class LIF(Neurons):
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
        fused: Use the CPU kernel where it applies. Turn it off for second derivatives by `torch.autograd`.

    Example:
        >>> LIF(threshold=1.0)(torch.full((6, 1), 0.4)).flatten()
        tensor([0., 0., 1., 0., 0., 1.])
    """

    threshold: Tensor
    initial: Tensor
    # Not `reset`, which SpikingJelly would call. The default serves pickles of release 0.1.0.
    reset_mechanism: Reset = "subtract"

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
        self.reset_mechanism = reset
        register(self, "threshold", checked_threshold(threshold, leak, gamma), learn_threshold)
        self.register_buffer("initial", channel_values("initial", initial).to(self.threshold))
        if (self.initial > 1).any():
            raise ValueError(f"initial is a share of the threshold and must be at most 1, but got {initial}.")
        self.leak: float | Tensor = nn.Parameter(self.threshold.new_tensor(float(leak))) if learn_leak else float(leak)
        self.gamma = float(gamma)
        self.delay = bool(delay)
        self.fused = bool(fused)

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        if not x.ndim or not len(x):
            raise ValueError(f"Expected currents [T, ...] with at least one step, but got {list(x.shape)}.")
        current = widen(x)
        run = fused_lif.lif if self.fused and kernels.accepts(current) else lif
        spikes, membrane = run(current, *operands(self, current, state))
        return narrow(spikes, x), (membrane,)

    def extra_repr(self) -> str:
        """The settings, for `print`."""
        threshold = f"<{len(self.threshold)} channels>" if self.threshold.ndim else f"{self.threshold.item():g}"
        reset = ", reset='zero'" if self.reset_mechanism == "zero" else ""
        return f"threshold={threshold}, leak={leak_of(self):g}, gamma={self.gamma:g}, delay={self.delay}{reset}"


def operands(layer: LIF, current: Tensor, state: State) -> tuple[Tensor, Tensor, Tensor, float, bool, bool]:
    """The arguments of `lif` that follow the current."""
    step = current.shape[1:]
    threshold = per_channel(layer.threshold, step).to(current).clamp(min=LEAST_THRESHOLD)
    leak = layer.leak.to(current).clamp(0, 1) if isinstance(layer.leak, Tensor) else current.new_full((), layer.leak)
    membrane = state[0] if state else per_channel(layer.initial, step).to(current) * threshold
    return membrane, threshold, leak, layer.gamma, layer.delay, layer.reset_mechanism == "zero"


def leak_of(layer: LIF) -> float:
    """The leak in effect, learned or not."""
    return float(layer.leak.detach().clamp(0, 1)) if isinstance(layer.leak, Tensor) else layer.leak


def options_of(layer: LIF) -> dict[str, Any]:
    """The arguments that `LIF` shares with the adapters' `lif`."""
    return {
        "threshold": layer.threshold.clamp(min=LEAST_THRESHOLD),
        "leak": leak_of(layer),
        "gamma": layer.gamma,
        "delay": layer.delay,
        "reset": layer.reset_mechanism,
        "learn_threshold": isinstance(layer.threshold, nn.Parameter),
        "learn_leak": isinstance(layer.leak, Tensor),
    }


def is_plain(layer: LIF) -> bool:
    """Whether the neurons have one fixed threshold, start at rest and have no delay, as the frameworks' own do."""
    return not (layer.threshold.ndim or isinstance(layer.threshold, nn.Parameter) or layer.initial.any() or layer.delay)
