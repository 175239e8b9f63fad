"""The signed IF neuron through its kernel."""

from __future__ import annotations

import torch
from torch import Tensor

from ...neuron.signed import SignedConstants, SignedState, unrounded_count
from .kernels import memory
from .memory_order import MemoryOrder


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
