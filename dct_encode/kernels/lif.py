"""The fused LIF as an autograd function, and as an operator for compiled graphs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import is_traced, runtime


def lif(
    x: Tensor, membrane: Tensor, threshold: Tensor, leak: Tensor, gamma: float, delay: bool
) -> tuple[Tensor, Tensor]:
    """The fused `neuron.lif`: x is [T, N, C, ...], and threshold one value or [C, 1, ...]."""
    membrane = membrane.expand(x.shape[1:])
    if x.ndim > 3 and not x.is_contiguous() and x.movedim(2, -1).is_contiguous():  # Channels last: no copy.
        spikes, final = _flat(x.movedim(2, -1), membrane.movedim(1, -1), threshold.flatten(), leak, gamma, delay)
        return spikes.movedim(-1, 2), final.movedim(-1, 1)
    return _flat(x, membrane, threshold, leak, gamma, delay)


def _flat(
    x: Tensor, membrane: Tensor, threshold: Tensor, leak: Tensor, gamma: float, delay: bool
) -> tuple[Tensor, Tensor]:
    samples = x.shape[1] if x.ndim > 2 else 1
    thresholds = threshold.expand(x.shape[2:] if x.ndim > 2 else x.shape[1:]).reshape(-1)
    apply = _forward_operator if is_traced() else _Eager.apply
    spikes, final = apply(x.reshape(len(x), samples, -1), membrane.reshape(samples, -1), thresholds, leak, gamma, delay)
    return spikes.view(x.shape), final.view(x.shape[1:])


def _run(loop: Callable[..., None], x: Tensor, initial: Tensor, thresholds: Tensor, leak: Tensor, *rest: Any) -> None:
    arguments = (x, initial, thresholds, np.float32(leak.item()), *rest)
    arrays = (runtime.array(each) if isinstance(each, Tensor) else each for each in arguments)
    runtime.run(loop, x.shape[1] * runtime.tiles(x.shape[2]), x.numel(), runtime.TILE, *arrays)


def _forward(
    x: Tensor, initial: Tensor, thresholds: Tensor, leak: Tensor, gamma: float, delay: bool
) -> tuple[Tensor, Tensor]:
    from . import lif_loops

    spikes, final = runtime.empty(x.shape), runtime.empty(initial.shape)
    _run(lif_loops.forward, x, initial, thresholds, leak, delay, spikes, final)
    return spikes, final


def _backward(
    grad_spikes: Tensor, grad_final: Tensor, x: Tensor, initial: Tensor, thresholds: Tensor, leak: Tensor,
    gamma: float, delay: bool, learn: bool,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    from . import lif_loops

    grad_x, grad_state = runtime.empty(x.shape), runtime.empty(initial.shape).copy_(grad_final)
    grad_parameters = x.new_zeros(2, x.shape[1] if learn else 1, x.shape[2])
    outputs = grad_x, grad_state, grad_parameters
    _run(lif_loops.backward, x, initial, thresholds, leak, delay, np.float32(gamma), learn, grad_spikes, *outputs)
    return grad_x, grad_state, grad_parameters.sum(1) if learn else grad_parameters.squeeze(1)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    *tensors, ctx.gamma, ctx.delay = inputs
    ctx.save_for_backward(*tensors)


def _gradients(backward: Callable[..., Any], ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
    learn = any(ctx.needs_input_grad[2:4])
    grad_x, grad_initial, grad_parameters = backward(*grads, *ctx.saved_tensors, ctx.gamma, ctx.delay, learn)
    return grad_x, grad_initial, grad_parameters[0], grad_parameters[1].sum(), None, None


class _Eager(torch.autograd.Function):
    """Eager calls avoid the operator, whose first use spends seconds importing the compiler."""

    forward = staticmethod(_forward)
    setup_context = staticmethod(_save)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError("The fused LIF has no second derivative. Build it with LIF(..., fused=False).")
        return _gradients(_backward, ctx, *grads)


_forward_operator = torch.library.custom_op("dct_encode::lif", _forward, mutates_args=())
_backward_operator = torch.library.custom_op("dct_encode::lif_backward", _backward, mutates_args=())
_forward_operator.register_autograd(lambda *arguments: _gradients(_backward_operator, *arguments), setup_context=_save)


@_forward_operator.register_fake
def _(x: Tensor, initial: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape), x.new_empty(initial.shape)


@_backward_operator.register_fake
def _(grad_spikes: Tensor, grad_final: Tensor, x: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    return x.new_empty(x.shape), x.new_empty(x.shape[1:]), x.new_empty(2, x.shape[2])
