"""`snntorch.Leaky` already follows the paper's equation; it lacks the gradient and the delay."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import snntorch as snn
import torch
from torch import Tensor

from dct_encode.neuron.lif import LEAK, LEAST_THRESHOLD, NOT_IN_NIR, RESETS, Reset, checked_threshold
from dct_encode.neuron.signed import SignedCell, SignedIF
from dct_encode.neuron.surrogate import GAMMA, fire
from dct_encode.support.channels import PerChannel, per_channel
from dct_encode.support.checks import one_of
from dct_encode.support.precision import narrow, widen

from ._listing import ListedLeaky


def triangle(threshold: float = 1.0, gamma: float = GAMMA) -> Callable[[Tensor], Tensor]:
    """The paper's surrogate as a `spike_grad`, elementwise on `mem - threshold`, for a neuron with this threshold.

    Example:
        >>> neuron = snn.Synaptic(alpha=0.5, beta=0.9, threshold=0.7, spike_grad=triangle(0.7))
    """
    return partial(fire, threshold=float(checked_threshold(threshold, gamma=gamma)), gamma=gamma)


class PaperLeaky(ListedLeaky):
    """Reads its threshold at every step, so the surrogate follows a learned or balanced one."""

    mem: Tensor

    def __init__(self, threshold: Tensor, leak: float, gamma: float, delay: bool, **options: Any) -> None:
        super().__init__(threshold.new_tensor(leak), threshold, spike_grad=triangle(gamma=gamma), **options)
        self.gamma = gamma
        self.delay = delay
        self.state_function = self._charge

    def forward(self, input_: Tensor, mem: Tensor | None = None) -> Any:
        if mem is None and hasattr(self, "initial") and self.mem.shape != input_.shape:
            self.mem = (
                (per_channel(self.initial, input_.shape) * self.threshold_for(input_)).expand(input_.shape).clone()
            )
        before = self.mem if mem is None else mem
        result = super().forward(widen(input_), mem)
        spikes = result[0] if isinstance(result, tuple) else result
        if self.delay:
            spikes = self.fire(before) if before.shape == input_.shape else torch.zeros_like(spikes)
        spikes = narrow(spikes, input_)
        return (spikes, self.mem) if isinstance(result, tuple) else spikes

    def reset_mem(self) -> Tensor:
        if hasattr(self, "initial"):  # Empty, so that the next step starts from `initial`.
            self.mem = self.mem.new_zeros(0)
        return super().reset_mem()

    def for_nir(self, name: str) -> Tensor:
        if self.reset_mechanism != "zero" or self.delay or hasattr(self, "initial"):
            raise ValueError(f"snnTorch would export this neuron wrongly. {NOT_IN_NIR}")
        # No leak would be an infinite time constant. This one rounds to none in float32.
        beta = self.beta.double().clamp(0, 1 - 2**-30)
        return (beta if name == "beta" else self.threshold_for(self.mem)).expand(self.mem.shape[1:]).clone()

    def fire(self, mem: Tensor) -> Tensor:
        threshold = self.threshold_for(mem)
        return fire(mem - threshold, threshold, self.gamma)

    def mem_reset(self, mem: Tensor) -> Tensor:
        return (mem > self.threshold_for(mem)).to(mem.dtype)

    def _charge(self, current: Tensor) -> Tensor:
        if self.reset_mechanism == "zero":
            return self.beta.clamp(0, 1) * self.mem * (1 - self.reset) + current
        return self.beta.clamp(0, 1) * self.mem + current - self.reset * self.threshold_for(current)

    def threshold_for(self, x: Tensor) -> Tensor:
        return per_channel(self.threshold, x.shape).clamp(min=LEAST_THRESHOLD)


class SignedLeaky(SignedCell, ListedLeaky):
    """A signed neuron with its state inside, one step [N, ...] per call. snnTorch has no such dynamics of its own."""

    mem: Tensor

    def __init__(self, source: SignedIF) -> None:
        super().__init__(beta=1.0, spike_grad=triangle(), init_hidden=True)
        self.adopt(source)

    def forward(self, input_: Tensor) -> Tensor:
        return self.fire_signed(input_)

    def reset_mem(self) -> Tensor:
        self.state = ()
        return self.mem


def lif(
    threshold: PerChannel = 1.0,
    leak: float = LEAK,
    gamma: float = GAMMA,
    delay: bool = False,
    *,
    reset: Reset = "subtract",
    learn_threshold: bool = False,
    learn_leak: bool = False,
    init_hidden: bool = False,
    output: bool = False,
) -> snn.Leaky:
    """An `snntorch.Leaky` with the spikes and gradients of `dct_encode.LIF`, one step [N, ...] per call.

    `init_hidden` and `output` are snnTorch's; the other arguments are those of `dct_encode.LIF`.

    Example:
        >>> neuron = lif(threshold=0.7)
        >>> spikes, mem = neuron(torch.tensor([[0.5, 0.9]]), neuron.reset_mem())
        >>> spikes
        tensor([[0., 1.]])
    """
    one_of("reset", reset, RESETS)
    options = {
        "reset_mechanism": reset,
        "learn_threshold": learn_threshold,
        "learn_beta": learn_leak,
        "init_hidden": init_hidden,
        "output": output,
    }
    return PaperLeaky(checked_threshold(threshold, leak, gamma), float(leak), gamma, delay, **options)
