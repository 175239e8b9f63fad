"""The back end for any accelerator: plain torch, in few launches.

Only what depends on the step before is in a loop. All else is done for all steps at once. The forward passes round as
the step functions do, so the spikes are the same.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..neuron import base
from ..neuron.lif import LIFState, lif_step
from ..neuron.phase import TRIGGER, PhaseState, phase_step, spike_worth
from ..neuron.signed import SignedState, signed_step
from ..support.backend import Backend
from ..support.modes import is_traced, is_transformed
from ..support.precision import narrow, widen
from ..support.tables import cached_tables
from .passes import Gradients, Inputs, Outputs, Passes

LIF_GRADIENTS = frozenset({"currents", "membrane", "threshold", "leak"})
SIGNED_GRADIENTS = frozenset({"currents", "total"})


def accepts(x: Tensor) -> bool:
    """A compiler fuses the reference better than this."""
    return not x.is_cpu and x.numel() > 0 and not is_traced() and not is_transformed()


def run_steps(step: base.Step, currents: Tensor, state: Any, constants: Any) -> tuple[Tensor, Any]:
    """Replaces `neuron.base.run_steps`. A step function of another kind, such as a subclass's, runs as written."""
    inputs = Inputs(widen(currents), state, constants)
    if step not in PASSES or currents.ndim < 2 or not PASSES[step].serve(inputs):
        return base.run_steps(step, currents, state, constants)
    spikes, end = PASSES[step].run(step, inputs)
    return narrow(spikes, currents), end


def _history(x: Tensor, first: Tensor) -> Tensor:
    """Room for a state before each step of x and after the last, [T + 1, ...], laid out in memory as a step is."""
    strides = torch.empty_like(x[0], device="meta").stride()
    states = x.new_empty_strided((len(x) + 1, *x.shape[1:]), (x[0].numel(), *strides))
    states[0].copy_(first)
    return states


def _lif_forward(inputs: Inputs) -> Outputs:
    x, state, constants = inputs
    threshold = constants.threshold
    membranes = _history(x, state.membrane)
    for current, before, after in zip(x, membranes[:-1], membranes[1:], strict=True):
        if constants.reset_to_zero:
            torch.add(constants.leak * before * (before <= threshold), current, out=after)
        else:
            torch.sub(constants.leak * before + current, threshold * (before > threshold), out=after)
    firing = membranes[:-1] if constants.delay else membranes[1:]
    return Outputs((firing > threshold).to(x.dtype), LIFState(membranes[-1].clone()), membranes)


def _lif_backward(inputs: Inputs, gradients: Gradients) -> dict[str, Tensor]:
    threshold, leak, gamma, delay, reset_to_zero = inputs.constants
    membranes = gradients.saved
    assert membranes is not None
    befores = membranes[:-1]
    firing_steps = slice(0, -1) if delay else slice(1, None)
    ratio = (membranes[firing_steps] - threshold).div_(threshold)
    slope = torch.rsub(ratio.abs(), 1).clamp_(min=0)
    through_spikes = (gradients.of_spikes * gamma).mul_(slope).div_(threshold)

    # The gradient of each membrane, from the last one back.
    grads = torch.zeros_like(membranes)
    grads[firing_steps] = through_spikes
    if gradients.of_state is not None:
        grads[-1].add_(gradients.of_state)
    kept = befores <= threshold if reset_to_zero else None
    carried = leak.expand(len(befores)) if kept is None else leak * kept
    for step in reversed(range("membrane" not in gradients.wanted, len(befores))):
        grads[step].addcmul_(grads[step + 1], carried[step])

    found = {"currents": grads[1:], "membrane": grads[0]}
    if "threshold" in gradients.wanted:
        through_reset = 0 if reset_to_zero else grads[1:] * (befores > threshold)
        found["threshold"] = -(through_spikes * (1 + ratio) + through_reset).sum(0)
    if "leak" in gradients.wanted:
        found["leak"] = (grads[1:] * (befores if kept is None else befores * kept)).sum()
    return found


def _signed_forward(inputs: Inputs) -> Outputs:
    x, state, constants = inputs
    totals = _history(x, state.total)
    for current, before, after in zip(x, totals[:-1], totals[1:], strict=True):
        torch.add(before, current, out=after)
    spikes = torch.empty_like(x)
    zero_and_one, minus_one = _numbers(x.ndim, x.dtype, x.device)
    counts = state.spike_count + zero_and_one  # The count, and the one above it.
    # A total of 0 is below no count of 0, which spares that test.
    for total, spike in zip(totals[1:].clamp(min=0), spikes, strict=True):
        lower, upper = counts * constants.threshold
        counts = counts + torch.where(total < lower, minus_one, total > upper, out=spike)
    return Outputs(spikes, SignedState(totals[-1].clone(), counts[0]), totals)


@cached_tables
def _numbers(ndim: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    numbers = torch.arange(-1, 2, dtype=dtype, device=device)
    return numbers[1:].view(2, *[1] * (ndim - 1)), numbers[0]


def _signed_backward(inputs: Inputs, gradients: Gradients) -> dict[str, Tensor]:
    threshold = inputs.constants.threshold
    totals = gradients.saved
    assert totals is not None
    # Each total adds to one step's growth of the count, and takes away from the next one's.
    of_spikes = gradients.of_spikes
    grads = torch.empty_like(totals)
    torch.sub(of_spikes[:-1], of_spikes[1:], out=grads[1:-1])
    grads[-1] = of_spikes[-1]
    if "total" in gradients.wanted:
        torch.neg(of_spikes[0], out=grads[0])
    grads.mul_(totals > threshold / 2).div_(threshold)
    if gradients.of_state is not None:
        grads[-1].add_(gradients.of_state)
    for step in reversed(range("total" not in gradients.wanted, len(totals) - 1)):
        grads[step].add_(grads[step + 1])
    return {"currents": grads[1:], "total": grads[0]}


def _phase_forward(inputs: Inputs) -> Outputs:
    x, state, constants = inputs
    clocks = state.clock + torch.arange(len(x), device=x.device)[:, None]
    worths = spike_worth(clocks, constants.start, constants.length).view(len(x), -1, *[1] * (x.ndim - 2))
    levels = worths * constants.range
    triggers = torch.where(worths > 0, TRIGGER * levels, math.inf)
    spikes = torch.empty_like(x)
    sent = state.sent
    _, minus_one = _numbers(x.ndim, x.dtype, x.device)
    for target, level, above, below, spike in zip(x, levels, triggers, -triggers, spikes, strict=True):
        missing = target - sent
        torch.where(missing < below, minus_one, missing > above, out=spike)
        sent = torch.addcmul(sent, spike, level)
    return Outputs(spikes, PhaseState(sent, state.clock + len(x)))


PASSES: dict[base.Step, Passes] = {
    lif_step: Passes(_lif_forward, _lif_backward, LIF_GRADIENTS),
    signed_step: Passes(_signed_forward, _signed_backward, SIGNED_GRADIENTS),
    phase_step: Passes(_phase_forward),
}
BACKEND = Backend(accepts, {"run_steps": run_steps})
