"""Pick the kernel for a kind of neuron."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ...neuron import base
from ...neuron.lif import lif_step
from ...neuron.phase import phase_step
from ...neuron.signed import signed_step
from ...support.modes import is_traced
from .lif import fused_lif
from .phase import fused_phase
from .signed import fused_signed


def run_steps(step: base.Step, currents: Tensor, state: Any, constants: Any) -> tuple[Tensor, Any]:
    """Replaces `neuron.base.run_steps`. A step function without a kernel, such as a subclass's, runs as written."""
    if step is lif_step:
        return fused_lif(currents, state, constants)
    if step is signed_step and currents.ndim > 1 and not is_traced():
        return fused_signed(currents, state, constants)
    if step is phase_step and currents.ndim > 1 and not is_traced():
        return fused_phase(currents, state, constants)
    return base.run_steps(step, currents, state, constants)
