"""A convolution or linear layer on [T, N, C, ...], by events where few inputs spike, and otherwise by torch."""

from __future__ import annotations

import contextlib
import math
from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...layers.integer import IntegerConv1d, IntegerConv2d, IntegerLinear
from . import dense_choice
from .kernels import events
from .kernels.geometry import Window
from .kernels.runtime import LANES
from .lif import refuse_second_derivative
from .spike_counts import SpikeCounts, to_floats

# The density at which events cost as much as torch's float32, by the floats in one of the kernel's instructions.
BREAK_EVEN = {16: 0.42, 8: 0.38, 4: 0.18}
BFLOAT16_SPEED = 2
INT8_SPEED = 2.5  # Of events with int8 weights, beside those with floats.
SCATTER_COST = 1.5  # Of the weight gradient, beside the forward pass.
NARROW_COST = 2  # Of a layer with one group of lanes, in which each event waits for the one before.
WRITING_COST = 8  # Of each current that torch writes and the neurons read, in multiply-accumulates.
LISTING_COST = 48  # Of each event, in its own multiply-accumulates.
TRANSPOSING_COST = 2  # Of the weights, in dense passes over one output pixel.
LEAST_READ = 128  # Inputs of a neuron below which finding the events in its gradient costs more than they save.
LEAST_WORK = 2**21  # Multiply-accumulates below which the calls cost more than events save.


def dense_dtype() -> torch.dtype:
    """The precision of what stays dense."""
    return torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else torch.float32


def window_of(layer: Any) -> Window | None:
    """How the layer's weights move over its input, if the kernels cover it. A subclass may differ, so they do not."""
    if type(layer) in (nn.Linear, IntegerLinear):
        return Window()
    if type(layer) not in (nn.Conv1d, nn.Conv2d, IntegerConv1d, IntegerConv2d):
        return None
    if layer.groups > 1 or layer.padding_mode != "zeros" or max(layer.dilation) > 1:
        return None
    kernel = tuple(layer.weight.shape[2:])
    padding = layer.padding
    if padding == "same" and not all(side % 2 for side in kernel):
        return None
    if isinstance(padding, str):
        padding = tuple(side // 2 if padding == "same" else 0 for side in kernel)
    pairs: Any = (1, *kernel)[-2:], (1, *layer.stride)[-2:], (0, *padding)[-2:]
    return Window(*pairs)


def fits(x: Tensor, weight: Tensor, window: Window) -> bool:
    """Whether this module can take the input. Torch has the right error, or the right answer, for any other."""
    if x.ndim != weight.ndim + 1 or x.shape[2] != weight.shape[1] or x.dtype not in (torch.float32, torch.int8):
        return False
    return x.numel() > 0 and min(window.output_size(x.shape)) > 0


def sparse_form(
    x: SpikeCounts, weight: Tensor, window: Window, dtype: torch.dtype, cost: float = 1
) -> events.SparseConv | None:
    """The event-driven layer, if at `cost` times its price in the forward pass it is faster than torch in `dtype`."""
    density = _paying_density(x.values, weight, window, dtype, cost)
    return None if density is None else events.SparseConv(x.values, x.scale, density, weight, window)


def forward_form(
    x: SpikeCounts, weight: Tensor, window: Window, dtype: torch.dtype, cost: float = 1
) -> events.SparseConv | None:
    """`sparse_form`, or the kernels' dense form where that is faster still."""
    pixels = x.values.shape[0] * x.values.shape[1] * math.prod(window.output_size(x.values.shape))
    if pixels * weight.numel() >= LEAST_WORK and dense_choice.pays(x.values, weight, window, pixels):
        return events.SparseConv(x.values, x.scale, 1, weight, window, is_dense=True)
    return sparse_form(x, weight, window, dtype, cost)


def sparse_conv(
    x: SpikeCounts,
    weight: Tensor,
    bias: Tensor | None,
    window: Window,
    layer: events.SparseConv | None,
    leak: float | None,
) -> Tensor:
    """The float32 output, by the `layer` from `forward_form`, for neurons with this `leak`, if any.

    Only `x.values` is kept for the backward pass.
    """
    return _SparseConv.apply(x.grad_proxy, weight, bias, x._replace(grad_proxy=None), window, layer, leak)


class _SparseConv(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        grad_proxy: Tensor | None,
        weight: Tensor,
        bias: Tensor | None,
        x: SpikeCounts,
        window: Window,
        layer: events.SparseConv | None,
        leak: float | None,
    ) -> Tensor:
        ctx.save_for_backward(x.values, weight)
        ctx.scale = x.scale
        ctx.window = window
        ctx.leak = leak
        ctx.dtype = dense_dtype()
        # `detach` makes the result not a view, which could not be changed in place.
        if layer:
            with contextlib.suppress(events.UnsuitableError):
                return layer.currents(bias).detach()
        return _dense(x, weight, bias, window, ctx.dtype).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        x, weight = ctx.saved_tensors
        of_input, of_weight, of_bias = ctx.needs_input_grad[:3]
        grad_x = grad_weight = grad_bias = None
        in_dtype = cache(lambda: (to_floats(grad, 1, ctx.dtype).flatten(0, 1), weight.to(ctx.dtype)))
        with torch.autocast("cpu", enabled=False):
            if of_weight or of_bias:
                if layer := sparse_form(SpikeCounts(x, ctx.scale), weight, ctx.window, ctx.dtype, SCATTER_COST):
                    grad_weight, grad_bias = layer.gradients(grad)
                else:
                    grad_weight, grad_bias = _weight_gradient(*in_dtype(), SpikeCounts(x, ctx.scale), ctx.window)
            if of_input:
                grad_x = _input_gradient_by_events(grad, weight, ctx.window, ctx.leak, ctx.dtype)
                grad_x = _input_gradient(*in_dtype(), x, ctx.window) if grad_x is None else grad_x
        return grad_x, grad_weight if of_weight else None, grad_bias if of_bias else None, None, None, None, None


def _dense(x: SpikeCounts, weight: Tensor, bias: Tensor | None, window: Window, dtype: torch.dtype) -> Tensor:
    """The output by torch, computed in `dtype`."""
    floats = to_floats(x.values, x.scale, dtype).flatten(0, 1)
    if weight.ndim == 2:
        output = F.linear(floats, weight, bias)
    else:
        convolve = F.conv2d if weight.ndim == 4 else F.conv1d
        output = convolve(floats, weight, bias, *_for(weight, window.stride, window.padding))
    return to_floats(output.unflatten(0, x.values.shape[:2]), 1)


def _paying_density(
    x: Tensor, weight: Tensor, window: Window, dtype: torch.dtype, cost: float = 1, images: int = 1
) -> float | None:
    """The density of x, if events pay for `images` times such an input."""
    inputs = images * x.numel()
    pixels = images * x.shape[0] * x.shape[1] * math.prod(window.output_size(x.shape))
    weights = weight.numel()
    if pixels * weights < LEAST_WORK or inputs > events.MOST_INPUTS:
        return None
    speed = 1 if dtype == torch.float32 else BFLOAT16_SPEED
    dense = 1 / speed + WRITING_COST * weight.shape[0] / weights - TRANSPOSING_COST / pixels
    density = events.density(x)
    cost /= INT8_SPEED if weight.dtype == torch.int8 else 1
    cost *= NARROW_COST if weight.shape[0] <= LANES else 1
    price = density * (cost + LISTING_COST * inputs / (pixels * weights))
    return density if price < BREAK_EVEN[events.register_lanes()] * dense else None


def _input_gradient_by_events(
    grad: Tensor, weight: Tensor, window: Window, leak: float | None, dtype: torch.dtype
) -> Tensor | None:
    """A neuron's gradient only leaks from step to step, except where its surrogate is not 0. Those are the events."""
    padding = window.kernel[0] - 1 - window.padding[0], window.kernel[1] - 1 - window.padding[1]
    if leak is None or window.stride != (1, 1) or min(padding) < 0 or weight.ndim == 2:
        return None
    if weight[0].numel() < LEAST_READ or grad.numel() * weight[0].numel() < LEAST_WORK:
        return None
    backward = Window(window.kernel, padding=padding)
    first_image = events.take_back_carry(grad[:, :1].clone(), leak)
    density = _paying_density(first_image, weight.transpose(0, 1), backward, dtype, images=grad.shape[1])
    if density is None:
        return None
    mirrored = weight.transpose(0, 1).flip(tuple(range(2, weight.ndim))).contiguous()
    if not mirrored.sum().isfinite():
        return None
    # The gradient came from the stage's own neurons, and this is its last use.
    return events.SparseConv(events.take_back_carry(grad, leak), 1, density, mirrored, backward).currents(None, leak)


def _input_gradient(grad: Tensor, weight: Tensor, x: Tensor, window: Window) -> Tensor:
    if weight.ndim == 2:
        grad_x = grad @ weight
    else:  # Only the input's shape and layout matter, so its memory is never touched.
        like = grad.new_empty(len(grad), *x.shape[3:], x.shape[2]).movedim(-1, 1)
        grad_x = _convolution_backward(grad, like, weight, window, (True, False, False))[0]
    return to_floats(grad_x.unflatten(0, x.shape[:2]), 1)


def _weight_gradient(grad: Tensor, weight: Tensor, spikes: SpikeCounts, window: Window) -> tuple[Tensor, Tensor]:
    x = to_floats(spikes.values, spikes.scale, grad.dtype).flatten(0, 1)
    if weight.ndim == 2:
        return grad.T @ x, grad.sum(0)
    return _convolution_backward(grad, x, weight, window, (False, True, True))[1:]


def _convolution_backward(grad: Tensor, x: Tensor, weight: Tensor, window: Window, wanted: tuple[bool, ...]) -> Any:
    stride, padding, dilation, extra = _for(weight, window.stride, window.padding, (1, 1), (0, 0))
    return torch.ops.aten.convolution_backward(
        grad, x, weight, [len(weight)], stride, padding, dilation, False, extra, 1, wanted
    )


def _for(weight: Tensor, *pairs: tuple[int, int]) -> list[Any]:
    """The pairs as a 1-D or 2-D convolution takes them."""
    return [pair[4 - weight.ndim :] for pair in pairs]
