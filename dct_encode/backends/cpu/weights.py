"""A convolution or linear layer on [T, N, C, ...], by events where few inputs spike, and otherwise by torch."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn

from ...layers.integer import IntegerConv1d, IntegerConv2d, IntegerLinear, IntegerWeights
from ...layers.weighted import padding_of
from ...network.graph import Node, States
from ...neuron.base import each_step
from ...torch_utils.internals import has_hooks
from . import runtime
from .event_conv import EventConv, UnsuitableError, Window
from .runtime import LANES

# The density at which events cost as much as torch's float32, by the floats in one of the kernel's instructions.
BREAK_EVEN = {16: 0.42, 8: 0.38, 4: 0.18}
BFLOAT16_SPEED = 2
INT8_SPEED = 2.5  # Of events with int8 weights, beside those with floats.
SCATTER_COST = 1.5  # Of the weight gradient, beside the forward pass.
NARROW_COST = 2  # Of a layer with one group of lanes, in which each event waits for the one before.
WRITING_COST = 8  # Of each current that torch writes and the neurons read, in multiply-accumulates.
LISTING_COST = 48  # Of each event, in its own multiply-accumulates.
TRANSPOSING_COST = 2  # Of float weights, in dense passes over one output pixel.
MIN_WORK = 2**21  # Multiply-accumulates below which the calls cost more than events save.
MAX_EVENTS = 2**32 - 1  # They are numbered in 32 bits.


@dataclass
class WeightStage:
    """Stands in for a weighted node. Its input may be int8 counts of spikes that each stand for `spike`."""

    name: str
    inputs: tuple[str, ...]
    layer: Any
    window: Window
    spike: float | None = None  # None where the input is not known to be made of spikes.

    def run(self, inputs: Sequence[Tensor], states: States) -> Tensor:
        (x,) = inputs
        weight = self.layer.weight
        is_integer = weight.dtype == torch.int8
        if torch.is_grad_enabled() and (x.requires_grad or any(each.requires_grad for each in self.layer.parameters())):
            if is_integer or not self.fits(x) or not (self.spike or self.events(x, weight)):
                return each_step(self.layer, self.as_floats(x))
            currents = _Weights.apply(x, weight, self.layer.bias, self)
        else:
            currents = self.currents(x, weight, self.layer.bias)
        return currents if is_integer else currents.to(_dense_dtype())

    def currents(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """Without a gradient."""
        if conv := self.events(x, weight):
            with suppress(UnsuitableError):
                return conv.currents(bias)
        return each_step(self.layer, self.as_floats(x))

    def as_floats(self, x: Tensor) -> Tensor:
        """The input as the layer itself takes it."""
        if x.dtype != torch.int8:
            return x
        return x.float() if self.spike in (None, 1) else x.float().mul_(cast(float, self.spike))

    def fits(self, x: Tensor) -> bool:
        """Whether the kernels can take the input. Torch has the right error, or the right answer, for any other."""
        shape = self.layer.weight.shape
        if x.ndim != len(shape) + 1 or x.shape[2] != shape[1] or x.dtype not in (torch.float32, torch.int8):
            return False
        return 0 < x.numel() <= MAX_EVENTS and min(self.window.output_size(x.shape)) > 0

    def events(self, x: Tensor, weight: Tensor, cost: float = 1) -> EventConv | None:
        """The event-driven layer, if at `cost` times its price in the forward pass it is faster than torch."""
        pixels = x.shape[:2].numel() * math.prod(self.window.output_size(x.shape))
        if not self.fits(x) or pixels * weight.numel() < MIN_WORK:
            return None
        from .loops import compiler, operands

        is_integer = weight.dtype == torch.int8
        speed = 1 if is_integer or _dense_dtype() == torch.float32 else BFLOAT16_SPEED
        dense = 1 / speed + WRITING_COST * len(weight) / weight.numel() - TRANSPOSING_COST * (not is_integer) / pixels
        cost *= (NARROW_COST if len(weight) <= LANES else 1) / (INT8_SPEED if is_integer else 1)
        density = operands.density(runtime.view(x).ravel("K"))
        price = density * (cost + LISTING_COST * x.numel() / (pixels * weight.numel()))
        if price >= BREAK_EVEN[compiler.REGISTER_LANES] * dense:
            return None
        return EventConv(x, (self.spike or 1) if x.dtype == torch.int8 else 1, density, weight, self.window)


def weight_stage(node: Node) -> WeightStage | None:
    """The stage for a weighted layer, if the kernels cover it. A subclass may differ, so they do not."""
    layer: Any = node.layer
    if type(layer) not in (nn.Linear, nn.Conv1d, nn.Conv2d, IntegerLinear, IntegerConv1d, IntegerConv2d):
        return None
    tensors = [tensor for tensor in (layer.weight, layer.bias) if tensor is not None]
    if has_hooks(layer) or not all(
        type(each) in (Tensor, nn.Parameter) and each.layout == torch.strided for each in tensors
    ):
        return None
    # While an integer layer trains, its weights are floats that it rounds itself.
    dtypes = (torch.int8, torch.int32) if isinstance(layer, IntegerWeights) else (torch.float32,)
    if not all(each.is_cpu and each.dtype in dtypes and each.numel() for each in tensors):
        return None
    if isinstance(layer, nn.Linear):
        return WeightStage(node.name, node.inputs, layer, Window())
    padding, after = zip(*padding_of(layer), strict=True)
    if layer.groups > 1 or layer.padding_mode != "zeros" or max(layer.dilation) > 1 or padding != after:
        return None
    pairs: Any = (1, *tensors[0].shape[2:])[-2:], (1, *layer.stride)[-2:], (0, *padding)[-2:]
    return WeightStage(node.name, node.inputs, layer, Window(*pairs))


def _dense_dtype() -> torch.dtype:
    return torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else torch.float32


class _Weights(torch.autograd.Function):
    """The weight's gradient is event-driven too, and spikes are saved for it as bytes."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, stage: WeightStage) -> Tensor:
        counts = x
        if stage.spike and x.dtype != torch.int8:
            counts = (x if stage.spike == 1 else (x / stage.spike).round_()).to(torch.int8)
        ctx.save_for_backward(counts, weight)
        ctx.stage = stage
        ctx.dtype = _dense_dtype()
        return stage.currents(counts, weight, bias).float().detach()  # Not a view, which could not be changed in place.

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "Event-driven layers have no second derivative. Set fused = False on the network's neurons."
            )
        x, weight = ctx.saved_tensors
        stage = ctx.stage
        wanted = list(ctx.needs_input_grad[:3])
        grads: list[Any] = [None] * 3
        with torch.autocast("cpu", ctx.dtype, enabled=ctx.dtype != torch.float32):
            conv = stage.events(x, weight, SCATTER_COST) if any(wanted[1:]) else None
        if conv:
            with suppress(UnsuitableError):
                grads[1:] = conv.gradients(grad)
                wanted[1:] = False, False
        if any(wanted):
            # For the input's gradient alone, only its shape and layout matter.
            floats = stage.as_floats(x) if any(wanted[1:]) else torch.empty_like(x, dtype=ctx.dtype)
            operands = (each.to(ctx.dtype) for each in (grad.flatten(0, 1), floats.flatten(0, 1), weight))
            with torch.autocast("cpu", enabled=False):
                found = _torch_gradients(*operands, window=stage.window, wanted=wanted)
            grads = [
                theirs if is_wanted else ours for ours, theirs, is_wanted in zip(grads, found, wanted, strict=True)
            ]
        grads[0] = grads[0].unflatten(0, x.shape[:2]) if wanted[0] else None
        return *(each if needed else None for each, needed in zip(grads, ctx.needs_input_grad, strict=False)), None


def _torch_gradients(*operands: Tensor, window: Window, wanted: list[bool]) -> Any:
    grad, x, weight = operands
    if weight.ndim == 2:
        return grad @ weight if wanted[0] else None, grad.T @ x if wanted[1] else None, grad.sum(0)
    stride, padding, dilation, extra = (
        pair[4 - weight.ndim :] for pair in (window.stride, window.padding, (1, 1), (0, 0))
    )
    return torch.ops.aten.convolution_backward(
        grad, x, weight, [len(weight)], stride, padding, dilation, False, extra, 1, wanted
    )
