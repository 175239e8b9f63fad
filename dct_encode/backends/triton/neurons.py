"""Each kind of neuron through its kernels."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...neuron import base
from ...neuron.lif import LIFConstants, LIFState, lif_step
from ...neuron.phase import TRIGGER, PhaseConstants, PhaseState, phase_step
from ...neuron.signed import SignedConstants, SignedState, signed_step
from .. import batched
from ..passes import Gradients, Inputs, Outputs, Passes
from .launching import DTYPES, Layout, launch
from .self_check import if_trusted

LONGEST_PHASE = 126  # A later spike's worth is no normal float32.
TRIAL_SHAPE = (5, 3, 7, 31)  # More than a block, and not a whole number of them.


def run_steps(step: base.Step, currents: Tensor, state: Any, constants: Any) -> tuple[Tensor, Any]:
    """Replaces `neuron.base.run_steps`."""
    inputs = Inputs(currents, state, constants)
    result = None
    if _has_kernel(step, inputs):
        flags = tuple(value for value in constants if isinstance(value, bool))
        result = if_trusted(
            step.__name__,
            currents.device,
            (currents.dtype, flags),
            lambda: _matches_reference(step, inputs),
            lambda: PASSES[step].run(step, inputs),
        )
    return result or batched.run_steps(step, *inputs)


def _has_kernel(step: base.Step, inputs: Inputs) -> bool:
    if step not in PASSES or inputs.currents.dtype not in DTYPES or inputs.currents.ndim < 2:
        return False
    return PASSES[step].serve(inputs) and (step is not phase_step or inputs.constants.length <= LONGEST_PHASE)


def _lif_forward(inputs: Inputs) -> Outputs:
    layout = Layout(inputs.currents)
    spikes = layout.empty(len(inputs.currents), inputs.currents.dtype)
    final = layout.empty()
    _launch_lif("lif_forward", layout, inputs, spikes, final)
    return Outputs(spikes, LIFState(final))


def _lif_backward(inputs: Inputs, gradients: Gradients) -> dict[str, Tensor]:
    x = inputs.currents
    layout = Layout(x)
    grad_x = layout.empty(len(x), x.dtype)
    # The kernel recomputes the membranes, and keeps each where its gradient will go, if it fits there.
    membranes = grad_x if x.dtype == torch.float32 else layout.empty(len(x))
    learns = not gradients.wanted.isdisjoint({"threshold", "leak"})
    grad_initial = layout.empty()
    grad_threshold, grad_leak = (layout.empty() if learns else grad_initial for _ in range(2))
    given = _given_gradients(layout, gradients, grad_initial)
    outputs = membranes, grad_x, grad_initial, grad_threshold, grad_leak
    flags = {"FINAL": gradients.of_state is not None, "LEARNS": learns}
    _launch_lif("lif_backward", layout, inputs, inputs.constants.gamma, *given, *outputs, **flags)
    return {"currents": grad_x, "membrane": grad_initial, "threshold": grad_threshold, "leak": grad_leak}


def _launch_lif(name: str, layout: Layout, inputs: Inputs, *others: Any, **flags: bool) -> None:
    constants = inputs.constants
    patterns = map(layout.pattern, (inputs.state.membrane, constants.threshold))
    flags |= {"DELAY": constants.delay, "TO_ZERO": constants.reset_to_zero}
    _launch(name, layout, inputs.currents, *patterns, constants.leak, *others, **flags)


def _signed_forward(inputs: Inputs) -> Outputs:
    x, state, constants = inputs
    layout = Layout(x)
    spikes = layout.empty(len(x), x.dtype)
    end = SignedState(layout.empty(), layout.empty())
    _launch("signed_forward", layout, x, *map(layout.pattern, (*state, constants.threshold)), spikes, *end)
    return Outputs(spikes, end)


def _signed_backward(inputs: Inputs, gradients: Gradients) -> dict[str, Tensor]:
    x, state, constants = inputs
    layout = Layout(x)
    grad_x = layout.empty(len(x), x.dtype)
    totals = grad_x if x.dtype == torch.float32 else layout.empty(len(x))
    grad_initial = layout.empty()
    patterns = map(layout.pattern, (state.total, constants.threshold))
    given = _given_gradients(layout, gradients, grad_initial)
    has_final = gradients.of_state is not None
    _launch("signed_backward", layout, x, *patterns, *given, totals, grad_x, grad_initial, FINAL=has_final)
    return {"currents": grad_x, "total": grad_initial}


def _phase_forward(inputs: Inputs) -> Outputs:
    x, state, constants = inputs
    layout = Layout(x)
    spikes = layout.empty(len(x), x.dtype)
    sent = layout.empty()
    clocks = state.clock.view(-1, *[1] * (x.ndim - 2))
    patterns = map(layout.pattern, (state.sent, clocks, constants.range))
    _launch("phase_forward", layout, x, *patterns, constants.start, constants.length, TRIGGER, spikes, sent)
    return Outputs(spikes, PhaseState(sent, state.clock + len(x)))


def _launch(name: str, layout: Layout, x: Tensor, *others: Any, **flags: bool) -> None:
    x = layout.of_steps(x)
    launch(name, x, layout.size, len(x), x, x.stride(0), *others, **flags)


def _given_gradients(layout: Layout, gradients: Gradients, unused: Tensor) -> tuple[Tensor, int, Tensor]:
    """That of the spikes, the distance between its steps, and that of the final state."""
    of_spikes = layout.of_steps(gradients.of_spikes)
    of_state = unused if gradients.of_state is None else layout.of_steps(gradients.of_state[None])
    return of_spikes, of_spikes.stride(0), of_state


PASSES: dict[base.Step, Passes] = {
    lif_step: Passes(_lif_forward, _lif_backward, batched.LIF_GRADIENTS),
    signed_step: Passes(_signed_forward, _signed_backward, batched.SIGNED_GRADIENTS),
    phase_step: Passes(_phase_forward),
}


def _matches_reference(step: base.Step, like: Inputs) -> bool:
    """On a small input: the same spikes and state to the bit, and the same gradients but for rounding."""
    inputs = _trial(step, like)
    named = zip(inputs.names(), inputs.flat(), strict=True)
    leaves = [value.requires_grad_() for name, value in named if name in PASSES[step].differentiable]
    exact = []
    gradients = []
    for spikes, state in (PASSES[step].run(step, inputs), base.run_steps(step, *inputs)):
        exact.append(torch.cat([each.detach().float().flatten() for each in (spikes, *state)]))
        score = (spikes.float() * inputs.currents.detach().flip(0)).sum() + state[0].sum()
        gradients.append(torch.autograd.grad(score, leaves) if leaves else ())
    tolerance = max(1e-4, 4 * torch.finfo(inputs.currents.dtype).eps)
    close = (
        (found - expected).abs().amax() <= tolerance * expected.abs().amax()
        for found, expected in zip(*gradients, strict=True)
    )
    return bool(torch.stack([(exact[0] == exact[1]).all(), *close]).all())


def _trial(step: base.Step, like: Inputs) -> Inputs:
    generator = torch.Generator().manual_seed(0)

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        values = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
        return (low + (high - low) * values).to(like.currents.device)

    currents = uniform(-1, 2, *TRIAL_SHAPE).to(like.currents.dtype)
    start = uniform(0, 1, *TRIAL_SHAPE[1:])
    threshold = uniform(0.5, 1.5, TRIAL_SHAPE[2], 1)
    if step is lif_step:
        constants = LIFConstants(threshold, uniform(0.8, 0.9), 0.3, like.constants.delay, like.constants.reset_to_zero)
        return Inputs(currents, LIFState(start), constants)
    if step is signed_step:
        return Inputs(currents, SignedState(start, start.round()), SignedConstants(threshold))
    return Inputs(currents, PhaseState(start, uniform(0, 2, TRIAL_SHAPE[1]).round()), PhaseConstants(threshold, 1, 4))
