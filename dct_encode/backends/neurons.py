"""Take a layer of neurons through all steps in one kernel, on any back end.

A kernel gets the currents as [T, neurons] in memory order. Thresholds and states come as patterns: neuron i has value
number `i % len(pattern)`, so that one value for each channel needs no copy.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..neuron import base
from ..neuron.lif import LIFConstants, LIFState, lif_step
from ..neuron.phase import TRIGGER, PhaseState, phase_step
from ..neuron.signed import SignedState, signed_step, unrounded_count
from ..torch_utils.tensors import widen

Launch = Callable[[str, list[Tensor], list[Tensor], list[Tensor], list[float]], None]
"""Runs the kernel of a name on its inputs [T, neurons], its patterns, the outputs that it fills, and its options."""

STEPS_WITH_KERNELS = (lif_step, signed_step, phase_step)


def run_steps(launch: Launch, step: base.Step, currents: Tensor, state: Any, constants: Any) -> tuple[Tensor, Any]:
    """What `neuron.base.run_steps` gives, for one of `STEPS_WITH_KERNELS`."""
    order = MemoryOrder(currents)
    x = order.flat(currents)
    if step is lif_step:
        patterns = map(order.pattern, (state.membrane, constants.threshold, constants.leak))
        options = constants.gamma, constants.delay, constants.reset_to_zero
        spikes, membrane = _LIF.apply(launch, options, x, *patterns)
        return order.shaped(spikes), LIFState(order.shaped(membrane[None])[0])
    spikes = torch.empty_like(x)
    first, second = x.new_empty((2, 1, x.shape[1]), dtype=torch.float32)
    with torch.no_grad():
        if step is signed_step:
            patterns = map(order.pattern, (*state, constants.threshold))
            launch("signed_forward", [x], list(patterns), [spikes, first, second], [])
        else:
            elapsed = (state.clock - constants.start).view(-1, *[1] * (currents.ndim - 2))
            patterns = map(order.pattern, (state.sent, elapsed, constants.range))
            launch("phase_forward", [x], list(patterns), [spikes, first], [constants.length, TRIGGER])
    if step is phase_step:
        return order.shaped(spikes), PhaseState(order.shaped(first)[0], state.clock + len(x))
    end = SignedState(order.shaped(first)[0], order.shaped(second)[0])
    if not (torch.is_grad_enabled() and (currents.requires_grad or state.total.requires_grad)):
        return order.shaped(spikes), end
    # A signed neuron's gradient needs no loop, so torch computes it.
    totals = torch.cat([state.total.expand(currents.shape[1:])[None], state.total + widen(currents).cumsum(0)])
    growth = unrounded_count(totals, constants.threshold).diff(dim=0)
    end = end._replace(total=end.total + (totals[-1] - totals[-1].detach()))
    return order.shaped(spikes) + (growth - growth.detach()).to(spikes.dtype), end


class MemoryOrder:
    """Channels last if the currents [T, N, C, ...] lie so, and else as their axes come."""

    def __init__(self, x: Tensor) -> None:
        self._is_last = x.ndim > 3 and not x[0].is_contiguous() and x[0].movedim(1, -1).is_contiguous()
        self._step = (x.movedim(2, -1) if self._is_last else x).shape[1:]

    def flat(self, x: Tensor) -> Tensor:
        """[T, neurons] in that order."""
        return (x.movedim(2, -1) if self._is_last else x).reshape(x.shape[0], -1).contiguous()

    def shaped(self, flat: Tensor) -> Tensor:
        """The inverse of `flat`."""
        x = flat.view(flat.shape[0], *self._step)
        return x.movedim(-1, 2) if self._is_last else x

    def pattern(self, values: Tensor) -> Tensor:
        """For values that broadcast over one step."""
        if values.ndim == 0:
            return values.float()[None]
        values = values.float().reshape([1] * (len(self._step) - values.ndim) + list(values.shape))
        values = values.movedim(1, -1) if self._is_last else values
        repeated = 0
        while repeated < values.ndim and values.shape[repeated] == 1:
            repeated += 1
        return values.expand([1] * repeated + list(self._step[repeated:])).reshape(-1).contiguous()


class _LIF(torch.autograd.Function):
    """It saves only its input. The backward kernel recomputes the membranes, which costs less than storing them."""

    @staticmethod
    def forward(
        ctx: Any,
        launch: Launch,
        options: tuple[float, bool, bool],
        x: Tensor,
        membrane: Tensor,
        threshold: Tensor,
        leak: Tensor,
    ) -> Any:
        patterns = [membrane, threshold, leak]  # As *arguments, torch 2.6 would compile all three to the first.
        ctx.save_for_backward(x, *patterns)
        ctx.launch = launch
        ctx.options = options
        outputs = [torch.empty_like(x), x.new_empty(x.shape[1], dtype=torch.float32)]
        launch("lif_forward", [x], patterns, outputs, list(options[1:]))
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, grad_spikes: Tensor, grad_membrane: Tensor) -> Any:
        x, *patterns = ctx.saved_tensors
        needed = ctx.needs_input_grad[2:]
        if torch.is_grad_enabled():  # For a second derivative.
            return None, None, *_by_reference([x, *patterns], needed, ctx.options, (grad_spikes, grad_membrane))
        grad_x = torch.empty_like(x, dtype=torch.float32)
        grads = [grad_x.new_empty(x.shape[1]) for _ in patterns]
        options = [*ctx.options, needed[2] or needed[3]]
        ctx.launch(
            "lif_backward",
            [x, grad_spikes.contiguous(), grad_membrane.contiguous()],
            patterns,
            [grad_x, *grads],
            options,
        )
        sums = (
            grad.view(-1, len(pattern)).sum(0) if is_needed else None
            for grad, pattern, is_needed in zip(grads, patterns, needed[1:])  # noqa: B905
        )
        return None, None, grad_x, *sums


def _by_reference(inputs: list[Tensor], needed: Sequence[bool], options: Any, seeds: Any) -> list[Tensor | None]:
    # One input may be computed from another. Views of them are not, so that no path is counted twice.
    x, *patterns = inputs = [each.view_as(each) for each in inputs]
    membrane, threshold, leak = (each.repeat(x.shape[1] // len(each)) for each in patterns)
    spikes, state = base.run_steps(lif_step, x, LIFState(membrane), LIFConstants(threshold, leak, *options))
    pairs = [pair for pair in zip((spikes, state.membrane), seeds, strict=True) if pair[0].requires_grad]
    outputs, seeds = zip(*pairs, strict=True)
    wanted = [each for each, is_needed in zip(inputs, needed, strict=True) if is_needed]
    found = iter(torch.autograd.grad(outputs, wanted, seeds, create_graph=True, allow_unused=True))
    return [next(found) if is_needed else None for is_needed in needed]
