"""The phase-coded neuron through its kernel."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...neuron.phase import TRIGGER, PhaseConstants, PhaseState, spike_worth
from .kernels import memory
from .memory_order import MemoryOrder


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
