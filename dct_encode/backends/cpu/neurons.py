"""Pick the kernel for a kind of neuron, and run those for signed and phase-coded ones."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...neuron import base
from ...neuron.lif import lif_step
from ...neuron.phase import TRIGGER, PhaseConstants, PhaseState, phase_step, spike_worth
from ...neuron.signed import SignedConstants, SignedState, signed_step, unrounded_count
from ...support.modes import is_traced
from ...support.precision import narrow, widen
from .kernels import memory, runtime
from .lif import fused_lif


def run_steps(step: base.Step, currents: Tensor, state: Any, constants: Any) -> tuple[Tensor, Any]:
    """Replaces `neuron.base.run_steps`. A step function without a kernel, such as a subclass's, runs as written."""
    if step is lif_step:
        kernel: Any = fused_lif
    elif step in (signed_step, phase_step) and currents.ndim > 1 and not is_traced():
        kernel = fused_signed if step is signed_step else fused_phase
    else:
        return base.run_steps(step, currents, state, constants)
    spikes, end = kernel(widen(currents), state, constants)
    return narrow(spikes, currents), end


def fused_signed(currents: Tensor, state: SignedState, constants: SignedConstants) -> tuple[Tensor, SignedState]:
    """`signed_step` over currents [T, N, ...]. The gradient needs no loop, so torch computes it."""
    spikes, end = _by_kernel(currents, state, constants.threshold)
    if not (torch.is_grad_enabled() and (currents.requires_grad or state.total.requires_grad)):
        return spikes, end
    totals = torch.cat([state.total.expand_as(currents[0])[None], state.total + currents.cumsum(0)])
    growth = unrounded_count(totals, constants.threshold).diff(dim=0)
    total = end.total + (totals[-1] - totals[-1].detach())
    return spikes + (growth - growth.detach()), SignedState(total, end.spike_count)


@torch.no_grad()
def _by_kernel(x: Tensor, state: SignedState, threshold: Tensor) -> tuple[Tensor, SignedState]:
    from .kernels import lif_loops

    order = MemoryOrder(x)
    currents = order.stored(x, len(x))
    total, count = map(order.writable, state)
    spikes = memory.empty(currents.shape)
    order.run(lif_loops.signed, currents, order.stored(threshold)[:, :1], total, count, spikes)
    return order.restored(spikes), SignedState(order.restored(total)[0], order.restored(count)[0])


@torch.no_grad()
def fused_phase(x: Tensor, state: PhaseState, constants: PhaseConstants) -> tuple[Tensor, PhaseState]:
    """`phase_step` over targets [T, N, ...]."""
    from .kernels import lif_loops

    clocks = state.clock + torch.arange(len(x), device="cpu")[:, None]
    worths = memory.array(spike_worth(clocks, constants.start, constants.length).float())
    order = MemoryOrder(x)
    targets = order.stored(x.detach(), len(x))
    sent = order.writable(state.sent)
    spikes = memory.empty(targets.shape)
    order.run(lif_loops.phase, targets, order.stored(constants.range)[:, :1], worths, np.float32(TRIGGER), sent, spikes)
    return order.restored(spikes), PhaseState(order.restored(sent)[0], state.clock + len(x))


class MemoryOrder:
    """Hands currents to a kernel as [step, sample, neuron], without a copy if they lie channels last."""

    def __init__(self, x: Tensor) -> None:
        self._shape = x.shape
        self._channel_axis = min(2, x.ndim - 1)
        self._stored_axis = -1 if x.ndim > 3 and x.movedim(2, -1).is_contiguous() else self._channel_axis

    def stored(self, values: Tensor, steps: int = 1) -> Tensor:
        """Values that broadcast over [steps, N, ...], with their axes in that order."""
        return values.expand(steps, *self._shape[1:]).movedim(self._channel_axis, self._stored_axis)

    def writable(self, values: Tensor) -> Tensor:
        """A copy of `stored(values)`, for a state that the kernel advances."""
        stored = self.stored(values)
        return memory.empty(stored.shape).copy_(stored)

    def restored(self, stored: Tensor) -> Tensor:
        """The inverse of `stored`."""
        return stored.movedim(self._stored_axis, self._channel_axis)

    def run(self, loop: Any, *arguments: Any) -> None:
        """Call a kernel on each tile of each sample's neurons. Tensors among the arguments must be `stored`."""
        arrays = (
            memory.array(each).reshape(*each.shape[:2], -1) if isinstance(each, Tensor) else each for each in arguments
        )
        units = self._shape[1] * runtime.tiles(self._shape[2:].numel())
        runtime.run(loop, units, self._shape.numel(), runtime.TILE, *arrays)
