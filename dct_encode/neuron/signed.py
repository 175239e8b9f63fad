"""Neurons that can take a spike back.

In a deep network, a neuron's early input is mostly noise. One that fires on it and cannot undo that passes the error
on, and it grows with every layer. These keep their net count at the ReLU of their total input, rounded down.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .. import kernels
from ..kernels import memory, runtime
from ..support.channels import PerChannel, per_channel
from ..support.modes import is_traced
from ..support.modules import exclusive
from ..support.precision import narrow, widen
from .lif import LEAST_THRESHOLD, LIF, Neurons
from .temporal import State


def step(x: Tensor, total: Tensor, count: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The definition: one step's spikes, and the total input and net count after it.

    total += x
    spike = +1 if total > (count + 1) * threshold, -1 if count > 0 and total < count * threshold, else 0
    count += spike

    The gradient is that of the count without its rounding.
    """
    before = total
    total = total + x
    spike = (total > (count + 1) * threshold).to(x.dtype) - ((count > 0) & (total < count * threshold)).to(x.dtype)
    growth = _smooth_count(total, threshold) - _smooth_count(before, threshold)
    return spike + (growth - growth.detach()), total, count + spike


class SignedIF(LIF):
    """Non-leaky neurons over all steps, [T, ...] -> [T, ...] in {-1, 0, 1}, whose net count is never below 0."""

    def __init__(self, threshold: PerChannel, initial: PerChannel = 0.5, fused: bool = True) -> None:
        super().__init__(threshold, leak=1, initial=initial, fused=fused)
        self.register_buffer("signed", self.threshold.new_ones(()))  # Tells its state_dict from a LIF's.

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        current = widen(x)
        total, count, threshold = _start(self, current[0], state)
        if not (self.fused and kernels.accepts(current)) or is_traced() or current.ndim < 2:
            steps = []
            for each in current:
                spike, total, count = step(each, total, count, threshold)
                steps.append(spike)
            return narrow(torch.stack(steps), x), (total, count)
        spikes, last_total, count = _by_kernel(current, total, count, threshold)
        if torch.is_grad_enabled() and (current.requires_grad or total.requires_grad):
            totals = torch.cat([total.expand_as(current[0])[None], total + current.cumsum(0)])
            growth = _smooth_count(totals, threshold).diff(dim=0)
            end = totals[-1]
            spikes = spikes + (growth - growth.detach())
            last_total = last_total + (end - end.detach())
        return narrow(spikes, x), (last_total, count)

    def extra_repr(self) -> str:
        return super().extra_repr().partition(",")[0]


def _smooth_count(total: Tensor, threshold: Tensor) -> Tensor:
    return (total / threshold - 0.5).relu()


@torch.no_grad()
def _by_kernel(x: Tensor, total: Tensor, count: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    from ..kernels import lif_loops

    channel = -1 if x.ndim > 3 and x.movedim(2, -1).is_contiguous() else min(2, x.ndim - 1)

    def stored(values: Tensor, steps: int) -> Tensor:
        return values.expand(steps, *x.shape[1:]).movedim(min(2, x.ndim - 1), channel)

    currents = stored(x, len(x))
    out = memory.empty(currents.shape)
    total, count = (memory.empty((1, *currents.shape[1:])).copy_(stored(each, 1)) for each in (total, count))
    thresholds = stored(threshold, 1)[:, :1]
    arrays = (
        memory.array(each).reshape(len(each), each.shape[1], -1) for each in (currents, thresholds, total, count, out)
    )
    length = thresholds.numel()
    runtime.run(lif_loops.signed, x.shape[1] * runtime.tiles(length), x.numel(), runtime.TILE, *arrays)
    out, total, count = (each.movedim(channel, min(2, x.ndim - 1)) for each in (out, total, count))
    return out, total[0], count[0]


class SignedCell(nn.Module):
    """For a framework's neuron to inherit: `step`, with the `state` kept until it is emptied."""

    threshold: Tensor
    initial: Tensor
    state: State = ()

    def adopt(self, source: SignedIF) -> None:
        """Take copies of the settings."""
        for name in ("threshold", "initial"):
            self.register_buffer(name, getattr(source, name).detach().clone())

    def fire_signed(self, x: Tensor) -> Tensor:
        """One step's spikes. A batch of another shape starts afresh."""
        current = widen(x)
        state = self.state if self.state and self.state[0].shape == x.shape else ()
        spike, *after = step(current, *_start(self, current, state))
        self.state = tuple(after)
        return narrow(spike, x)


class CellOverTime(Neurons):
    """Runs a `SignedCell` over [T, N, ...], and leaves it empty."""

    def __init__(self, neuron: SignedCell) -> None:
        super().__init__()
        self.neuron = neuron

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        neuron = self.neuron
        with exclusive(self):
            try:
                neuron.state = state
                spikes = neuron(x) if getattr(neuron, "step_mode", "s") == "m" else torch.stack([*map(neuron, x)])
                return spikes, neuron.state
            finally:
                neuron.state = ()

    def as_lif(self) -> LIF:
        return SignedIF(self.neuron.threshold.clamp(min=LEAST_THRESHOLD), self.neuron.initial)


def _start(layer: SignedIF | SignedCell, current: Tensor, state: State) -> tuple[Tensor, Tensor, Tensor]:
    """The total, count and threshold that meet this step's current."""
    threshold = per_channel(layer.threshold, current.shape).to(current).clamp(min=LEAST_THRESHOLD)
    total, count = state or (per_channel(layer.initial, current.shape).to(current) * threshold, current.new_zeros(()))
    return total, count, threshold
