"""The fused LIF as an autograd function, and as an operator for compiled graphs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...neuron.lif import LIFConstants, LIFState
from ...support.modes import is_traced
from .kernels import memory, runtime
from .kernels.runtime import LANES
from .spike_counts import SpikeCounts

NO_POOLING = [1, 1, 1]

# Compiled graphs ask this before they reuse a saved tensor. It is private, so its absence must be safe.
_graph_is_retained = getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: True)


def fused_lif(
    x: Tensor,
    state: LIFState,
    constants: LIFConstants,
    *,
    side: int = 1,
    kept: Tensor | None = None,
    gain: float = 1.0,
    counted: bool = False,
    disposable: bool = False,
) -> tuple[Any, LIFState]:
    """`lif_step` over currents x [T, N, C, ...], with average pooling and dropout in the same pass.

    Args:
        x: The currents.
        state: The membrane before them.
        constants: The neurons' settings.
        side: Average the spikes over squares of this side, which `can_pool` must allow.
        kept: Then multiply them by this dropout mask [N, C, ...] of 0 and 1.
        gain: And by this number.
        counted: Return `SpikeCounts` and not floats.
        disposable: Nothing else reads x, so the last backward pass may write its gradient over it.
    """
    last = _channels_last(x)
    shape = x.shape if side == 1 else (*x.shape[:3], x.shape[3] // side, x.shape[4] // side)

    def pattern(values: Tensor, shape: Sequence[int] = x.shape) -> Tensor:
        """The values that repeat along a step, in memory order."""
        if last and values.ndim < x.ndim - 1:
            return values.flatten()
        values = values.expand(shape[x.ndim - values.ndim :])
        return (values.movedim(1, -1) if last else values).flatten()

    def shaped(flat: Tensor, shape: Sequence[int], channel: int) -> Tensor:
        if flat.shape[-1] != (length := math.prod(shape[channel - 1 :])):
            flat = flat[..., :length].contiguous()
        if not last:
            return flat.view(shape)
        return flat.view(*shape[:channel], *shape[channel + 1 :], shape[channel]).movedim(-1, channel)

    scale = gain / side**2
    gains = x.new_full((1,), scale) if kept is None else pattern(kept, shape) * scale
    windows = NO_POOLING if side == 1 else [side, x.shape[2], x.shape[4] // side]
    flat = (x.movedim(2, -1) if last else x).reshape(len(x), -1)
    if flat.shape[1] < LANES:  # Copies fill the lanes.
        flat = flat.repeat(1, LANES)
    tensors = flat, pattern(state.membrane), pattern(constants.threshold), gains, constants.leak
    arguments = *tensors, constants.gamma, constants.delay, constants.reset_to_zero, windows
    counts: list[Tensor] = []
    if is_traced():
        out, final = _forward_operator(*arguments)
    else:
        out, final = _Eager.apply(counts.append if counted else None, disposable, *arguments)
    spikes: Any = shaped(out, shape, 2)
    if counted:
        spikes = SpikeCounts(shaped(counts[0], shape, 2), scale, spikes if spikes.requires_grad else None)
    return spikes, LIFState(shaped(final, x.shape[1:], 1))


def can_pool(x: Tensor, side: int) -> bool:
    """Whether the squares tile x, channels fill the lanes, and the average is exact."""
    tiled = x.ndim == 5 and x.shape[3] % side == x.shape[4] % side == 0
    return tiled and _channels_last(x) and x.shape[2] % LANES == 0 and side in (2, 4, 8)


def _channels_last(x: Tensor) -> bool:
    return x.ndim > 3 and not x.is_contiguous() and x.movedim(2, -1).is_contiguous()


def _run(
    loop: Callable[..., None], windows: list[int], written: Tensor, x: Tensor, patterns: tuple[Tensor, ...], *rest: Any
) -> None:
    area = windows[0] ** 2
    outputs = x.shape[1] // area
    tile = min(runtime.TILE // area, -(-outputs // LANES) * LANES)
    past_cache = memory.bypasses_cache(written, outputs) and written is not x  # Lines of x are in cache already.
    arguments = (x, *map(_wrapped, patterns), *rest)
    arrays = (np.atleast_2d(memory.array(each)) if isinstance(each, Tensor) else each for each in arguments)
    runtime.run(loop, -(-outputs // tile), x.numel(), tile, tuple(windows), past_cache, *arrays)


def _wrapped(pattern: Tensor) -> Any:
    values = memory.array(pattern)
    return np.concatenate([values, values[np.arange(LANES) % len(values)]])[None]


def _forward(
    x: Tensor,
    initial: Tensor,
    thresholds: Tensor,
    gains: Tensor,
    leak: Tensor,
    gamma: float,
    delay: bool,
    to_zero: bool,
    windows: list[int],
    dtype: torch.dtype = torch.float32,
) -> tuple[Tensor, Tensor]:
    from .kernels import lif_loops

    out = memory.empty((len(x), x.shape[1] // windows[0] ** 2), dtype)
    final = memory.empty(x.shape[1:])
    _run(
        lif_loops.forward,
        windows,
        out,
        x,
        (initial, thresholds, gains),
        np.float32(leak.item()),
        delay,
        to_zero,
        out,
        final,
    )
    return out, final


def _backward(
    grad_out: Tensor,
    grad_final: Tensor,
    x: Tensor,
    initial: Tensor,
    thresholds: Tensor,
    gains: Tensor,
    leak: Tensor,
    gamma: float,
    delay: bool,
    to_zero: bool,
    windows: list[int],
    learn: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    settings = initial, thresholds, gains, leak, gamma, delay, to_zero, windows, learn
    return _backward_into(memory.empty(x.shape), grad_out, grad_final, x, *settings)


def _backward_over_input(grad_out: Tensor, grad_final: Tensor, x: Tensor, *settings: Any) -> tuple[Tensor, ...]:
    # A partial group of lanes overlaps the one before, and would read its gradients as currents.
    if _graph_is_retained() or not x.is_contiguous() or x.shape[1] % LANES:
        return _backward(grad_out, grad_final, x, *settings)
    x = x.detach()
    torch.autograd.graph.increment_version(x)
    return _backward_into(x, grad_out, grad_final, x, *settings)


def _backward_into(
    grad_x: Tensor,
    grad_out: Tensor,
    grad_final: Tensor,
    x: Tensor,
    initial: Tensor,
    thresholds: Tensor,
    gains: Tensor,
    leak: Tensor,
    gamma: float,
    delay: bool,
    to_zero: bool,
    windows: list[int],
    learn: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    from .kernels import lif_loops

    grads = grad_x, memory.empty(x.shape[1:]), memory.empty((2 * learn, x.shape[1]))
    settings = np.float32(leak.item()), delay, to_zero, np.float32(gamma)
    _run(lif_loops.backward, windows, grad_x, x, (initial, thresholds, gains), *settings, grad_out, grad_final, *grads)
    return grads


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*inputs[:5])
    ctx.settings = inputs[5:]


def _gradients(backward: Callable[..., Any], ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    needed = ctx.needs_input_grad[-5 - len(ctx.settings) :]
    grad_x, grad_initial, grad_parameters = backward(*grads, *saved, *ctx.settings, needed[2] or needed[4])
    return (
        grad_x,
        grad_initial.view(-1, len(saved[1])).sum(0) if needed[1] else None,
        grad_parameters[0].view(-1, len(saved[2])).sum(0) if needed[2] else None,
        None,
        grad_parameters[1].sum() if needed[4] else None,
        *[None] * len(ctx.settings),
    )


def refuse_second_derivative() -> None:
    """Call this in a backward pass that is not itself differentiable."""
    if torch.is_grad_enabled():
        raise RuntimeError("The fused LIF has no second derivative. Build it with LIF(..., fused=False).")


class _Eager(torch.autograd.Function):
    """Eager calls avoid the operator, whose first use spends seconds importing the compiler."""

    @staticmethod
    def forward(ctx: Any, take_counts: Any, disposable: bool, *arguments: Any) -> tuple[Tensor, Tensor]:
        _save(ctx, arguments, None)
        ctx.disposable = disposable
        if take_counts is None:
            return _forward(*arguments)
        x, initial, thresholds, gains, *rest = arguments
        values, final = _forward(x, initial, thresholds, gains.sign(), *rest, dtype=torch.int8)  # type: ignore[misc]
        take_counts(values)  # As an output, they would be given a gradient of zeros.
        return x.new_zeros(()).expand(values.shape), final

    @staticmethod
    def backward(ctx: Any, grad_out: Tensor, grad_final: Tensor) -> Any:
        refuse_second_derivative()
        backward = _backward_over_input if ctx.disposable else _backward
        return None, None, *_gradients(backward, ctx, grad_out, grad_final)


# Spelled out, as older versions of torch cannot read `list[int]`.
_SETTINGS = (
    "Tensor x, Tensor initial, Tensor thresholds, Tensor gains, Tensor leak, float gamma, bool delay, bool to_zero, "
    "int[] windows"
)
_forward_operator = torch.library.custom_op(
    "dct_encode::lif", _forward, mutates_args=(), schema=f"({_SETTINGS}) -> (Tensor, Tensor)"
)
_backward_operator = torch.library.custom_op(
    "dct_encode::lif_backward",
    _backward,
    mutates_args=(),
    schema=f"(Tensor grad_out, Tensor grad_final, {_SETTINGS}, bool learn) -> (Tensor, Tensor, Tensor)",
)
_forward_operator.register_autograd(lambda *arguments: _gradients(_backward_operator, *arguments), setup_context=_save)


@_forward_operator.register_fake
def _(x: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape[0], x.shape[1] // rest[-1][0] ** 2), x.new_empty(x.shape[1])


@_backward_operator.register_fake
def _(grad_out: Tensor, grad_final: Tensor, x: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    return x.new_empty(x.shape), x.new_empty(x.shape[1]), x.new_empty(2 * rest[-1], x.shape[1])
