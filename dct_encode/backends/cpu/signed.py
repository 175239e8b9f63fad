"""The signed IF neuron through its kernel."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...neuron.signed import SignedConstants, SignedState, unrounded_count
from .kernels import memory, runtime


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

    channel_axis = min(2, x.ndim - 1)
    stored_axis = -1 if x.ndim > 3 and x.movedim(2, -1).is_contiguous() else channel_axis

    def in_memory_order(values: Tensor, steps: int) -> Tensor:
        return values.expand(steps, *x.shape[1:]).movedim(channel_axis, stored_axis)

    def as_array(values: Tensor) -> Any:
        return memory.array(values).reshape(len(values), values.shape[1], -1)

    currents = in_memory_order(x, len(x))
    thresholds = in_memory_order(threshold, 1)[:, :1]
    total, count = (memory.empty((1, *currents.shape[1:])).copy_(in_memory_order(each, 1)) for each in state)
    spikes = memory.empty(currents.shape)
    arrays = map(as_array, (currents, thresholds, total, count, spikes))
    runtime.run(lif_loops.signed, x.shape[1] * runtime.tiles(thresholds.numel()), x.numel(), runtime.TILE, *arrays)
    spikes, total, count = (each.movedim(stored_axis, channel_axis) for each in (spikes, total, count))
    return spikes, SignedState(total[0], count[0])
