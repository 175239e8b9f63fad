"""SpikingJelly's stock neurons, with their input and gradient adjusted to match the paper's.

SpikingJelly subtracts the threshold before the leak, and the paper after it. With the input divided by
the threshold and `d = 1 / leak - 1`, the two agree for `v = u / threshold + d`: fire at `1 / leak`, start
at `d`, and add `d * (1 - leak)` to each input. The division also allows per-channel and learned
thresholds, where `v_threshold` is one float. Only `forward` is overridden, so the stock kernels stay in use.
"""

from __future__ import annotations

from typing import Any

import torch
from spikingjelly.activation_based import neuron, surrogate
from torch import Tensor

from dct_encode.neuron.lif import LEAK, LEAST_THRESHOLD, checked_threshold, register
from dct_encode.neuron.surrogate import GAMMA
from dct_encode.support.channels import PerChannel, per_channel
from dct_encode.support.precision import narrow, widen

# SpikingJelly fires on >= and the paper on >. Shrinking the input by this many epsilons decides exact ties.
TIE_EPSILONS = 2


class PaperNode(neuron.BaseNode):
    threshold: Tensor

    def adopt(self, threshold: Tensor, leak: float, gamma: float, delay: bool, learn_threshold: bool) -> None:
        register(self, "threshold", threshold, learn_threshold)
        self.leak, self.gamma, self.delay, self.rest = leak, gamma, delay, 1 / leak - 1
        self.set_reset_value("v", self.rest)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self.pending: Tensor | None = None

    def detach(self) -> None:
        super().detach()
        self.pending = None if self.pending is None else self.pending.detach()

    def forward(self, x: Tensor) -> Tensor:
        shape = x.shape[1:] if self.step_mode == "m" else x.shape
        if isinstance(self.v, Tensor) and self.v.shape != shape:
            self.reset()  # SpikingJelly would restart from 0, not from `rest`.
        current = widen(x)
        threshold = per_channel(self.threshold, shape).to(current).clamp(min=LEAST_THRESHOLD)
        scale = (1 - TIE_EPSILONS * torch.finfo(current.dtype).eps) / threshold
        spikes = self._run_stock(torch.addcmul(current.new_full((), self.rest * (1 - self.leak)), current, scale))
        if spikes.requires_grad:
            spikes = torch.lerp(spikes.detach(), spikes, self.gamma)  # The same values, gamma times the gradient.
        if self.delay:
            steps = spikes if self.step_mode == "m" else spikes[None]
            first = torch.zeros_like(steps[0]) if self.pending is None else self.pending
            spikes, self.pending = torch.cat([first[None], steps[:-1]]).view_as(spikes), steps[-1].clone()
        return narrow(spikes, x)

    def _run_stock(self, current: Tensor) -> Tensor:
        # In eval mode, SpikingJelly 0.0.0.0.14 skips the surrogate and silently cuts the gradient.
        training: bool = self.training
        self.training: bool = training or current.requires_grad
        try:
            return super().forward(current)
        finally:
            self.training = training


class PaperLIFNode(PaperNode, neuron.LIFNode):
    pass


class PaperIFNode(PaperNode, neuron.IFNode):
    pass


def lif(
    threshold: PerChannel = 1.0,
    leak: float = LEAK,
    gamma: float = GAMMA,
    delay: bool = False,
    *,
    learn_threshold: bool = False,
    **options: Any,
) -> neuron.BaseNode:
    """A `LIFNode` (an `IFNode` for `leak=1`) with the spikes and gradients of `dct_encode.LIF`.

    It takes [N, ...] or, with `step_mode="m"`, [T, N, ...]. `options` are SpikingJelly's, such as `step_mode`
    and `store_v_seq`. The threshold is the node's `threshold`; `v` is in units of it, so leave `v_threshold` alone.

    Example:
        >>> lif(threshold=0.7, step_mode="m")(torch.full((4, 1), 0.4)).flatten()
        tensor([0., 1., 0., 1.])
    """
    tensor, leak = checked_threshold(threshold, leak, gamma), float(leak)
    if not leak:
        raise ValueError("SpikingJelly's LIFNode cannot express leak=0. Use a positive leak, or dct_encode.LIF.")
    if "learn_leak" in options:
        raise TypeError("SpikingJelly's LIFNode cannot learn its leak. Use dct_encode.LIF(learn_leak=True) instead.")
    stock = {"v_threshold": 1 / leak, "v_reset": None, "detach_reset": True}
    leaky = {"tau": 1 / (1 - leak), "decay_input": False} if leak < 1 else {}
    kind = PaperLIFNode if leaky else PaperIFNode
    node = kind(surrogate_function=surrogate.PiecewiseQuadratic(alpha=1.0), **stock, **leaky, **options)
    node.adopt(tensor, leak, gamma, delay, learn_threshold)
    return node
