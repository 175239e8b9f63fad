"""Pick the kernel for a kind of neuron."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ...neuron import base
from ...neuron.lif import lif_step
from ...neuron.phase import phase_step
from ...neuron.signed import signed_step
from ...support.modes import is_traced
from ...support.precision import narrow, widen
from .lif import fused_lif
from .phase import fused_phase
from .signed import fused_signed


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
