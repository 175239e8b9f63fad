"""A convolution or linear layer on [T, N, C, ...], by events where few inputs spike, and otherwise by torch."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ...layers.integer import IntegerConv1d, IntegerConv2d, IntegerLinear, IntegerWeights
from ...layers.weighted import padding_of
from ...network.graph import Node, States, is_repeated
from ...neuron.base import each_step
from ...torch_utils.internals import has_hooks
from ...torch_utils.tensors import cached_tables
from . import library
from .events import EventConv, Window, channels_last, is_narrow, output_shape
from .library import NeedsTorchError

# The density at which events cost as much as torch's float32, by the bytes in one of the kernels' vectors.
BREAK_EVEN = {64: 0.42, 32: 0.42, 16: 0.3}
BFLOAT16_SPEED = 2
SCATTER_COST = 1.5  # Of the weight gradient, beside the forward pass.
WRITING_COST = 32  # Of each current that torch writes and the neurons read, in multiply-accumulates.
LISTING_COST = 48  # Of each event, in its own multiply-accumulates.
TRANSPOSING_COST = 2  # Of float weights, in dense passes over one output pixel.
SAMPLES = 256  # The inputs of each step from which the density is taken.


@dataclass
class WeightStage:
    """Stands in for a weighted node. Its input may be int8 counts of spikes that each stand for `spike`."""

    name: str
    inputs: tuple[str, ...]
    layer: Any
    window: Window
    spike: float | None = None  # None where the input is not known to be made of spikes.
    leak: float = 0  # Of the neurons that it feeds. It only makes the backward pass faster.

    def run(self, inputs: Sequence[Tensor], states: States) -> Tensor:
        (x,) = inputs
        if is_repeated(x):
            once = self.run([x[:1]], states)
            return once.expand(len(x), *once.shape[1:])
        weight = self.layer.weight
        is_integer = weight.dtype == torch.int8
        if torch.is_grad_enabled() and (x.requires_grad or any(each.requires_grad for each in self.layer.parameters())):
            if is_integer or not self.fits(x, weight) or not (self.spike or self.events(x, weight)):
                return each_step(self.layer, self.as_floats(x))
            currents = _Weights.apply(x, weight, self.layer.bias, self)
        else:
            currents = self.currents(x, weight, self.layer.bias)
        return currents if is_integer else currents.to(_dense_dtype())

    def currents(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """Without a gradient."""
        if conv := self.events(x, weight):
            with suppress(NeedsTorchError):
                return conv.currents(bias)
        return each_step(self.layer, self.as_floats(x))

    def as_floats(self, x: Tensor) -> Tensor:
        """The input as the layer itself takes it."""
        if x.dtype != torch.int8:
            return x
        return x.float() if self.spike is None or self.spike == 1 else x.float().mul_(self.spike)

    def fits(self, x: Tensor, weight: Tensor) -> bool:
        """Whether the kernels can take the input. Torch has the right error, or the right answer, for any other."""
        if x.ndim != weight.ndim + 1 or x.shape[2] != weight.shape[1] or x.dtype not in (torch.float32, torch.int8):
            return False
        return 0 < x.numel() <= library.MAX_VALUES and min(output_shape(x.shape, weight.shape[0], self.window)) > 0

    def events(self, x: Tensor, weight: Tensor, cost: float = 1) -> EventConv | None:
        """The event-driven layer, if at `cost` times its price in the forward pass it is faster than torch."""
        if not self.fits(x, weight):
            return None
        unit = self.spike or 1
        if is_narrow(weight):  # Floats hold the sums of so few integers exactly.
            return EventConv(x, weight.float(), self.window, 1, unit)
        if weight.dtype != torch.int8:
            return _if_faster(EventConv(x, weight, self.window, 0, unit), cost)
        # Integer events are faster than torch's floats at any density, but take only whole counts.
        counts = x.to(torch.int8)
        is_whole = unit == 1 if x.dtype == torch.int8 else counts.float().equal(x)
        return EventConv(counts, weight, self.window, 1) if is_whole else None


def _if_faster(conv: EventConv, cost: float) -> EventConv | None:
    """The layer with its input's density, if that is low enough for events to beat torch."""
    x = channels_last(conv.x)
    sample = x.view(x.shape[0], -1).index_select(1, _sampled_places(x.shape[1:].numel()))
    if conv.decay:
        sample = sample - conv.decay * torch.cat([sample[1:], torch.zeros_like(sample[:1])])
    density = int(sample.count_nonzero()) / sample.numel()
    outputs = conv.weight.shape[0]
    pixels = math.prod(conv.shape) // outputs
    weights = conv.weight.numel()
    speed = 1 if _dense_dtype() == torch.float32 else BFLOAT16_SPEED
    dense = 1 / speed + WRITING_COST * outputs / weights - TRANSPOSING_COST / pixels
    events = density * (cost + LISTING_COST * x.numel() / (pixels * weights))
    is_faster = events < BREAK_EVEN[library.vector_bytes()] * dense
    return conv._replace(x=x.movedim(-1, 2), density=density) if is_faster else None


@cached_tables
def _sampled_places(length: int) -> Tensor:
    """Multiples of the golden ratio spread evenly, in step with no size."""
    shares = torch.arange(SAMPLES, dtype=torch.float64, device="cpu") * 0.6180339887 % 1
    return (shares.sort().values * length).long()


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
    stride = layer.stride * (len(padding) // len(layer.stride))  # Torch lets one number stand for both axes.
    pairs: Any = (1, *tensors[0].shape[2:])[-2:], (1, *stride)[-2:], (0, *padding)[-2:]
    return WeightStage(node.name, node.inputs, layer, Window(*pairs))


def _dense_dtype() -> torch.dtype:
    return torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else torch.float32


class _Weights(torch.autograd.Function):
    """The gradients are event-driven too, and spikes are saved for them as bytes."""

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
            if any(wanted[1:]) and (conv := stage.events(x, weight, SCATTER_COST)):
                grads[1:] = conv.gradients(grad)
                wanted[1:] = False, False
            if wanted[0] and (conv := _backwards(grad, weight, stage)):
                with suppress(NeedsTorchError):
                    grads[0] = conv.currents(None).flatten(0, 1)
                    wanted[0] = False
        if any(wanted):
            # For the input's gradient alone, only its shape and layout matter.
            floats = stage.as_floats(x) if any(wanted[1:]) else torch.empty_like(x, dtype=ctx.dtype)
            operands = (each.to(ctx.dtype) for each in (grad.flatten(0, 1), floats.flatten(0, 1), weight))
            with torch.autocast("cpu", enabled=False):
                found = _torch_gradients(*operands, window=stage.window, wanted=wanted)
            grads = [
                theirs if is_wanted else ours for ours, theirs, is_wanted in zip(grads, found, wanted, strict=True)
            ]
        grads[0] = grads[0].unflatten(0, x.shape[:2]) if ctx.needs_input_grad[0] else None
        return *(each if needed else None for each, needed in zip(grads, ctx.needs_input_grad, strict=False)), None


def _backwards(grad: Tensor, weight: Tensor, stage: WeightStage) -> EventConv | None:
    """The convolution that gives the input's gradient, if events are faster at it than torch.

    The gradient of a LIF's current is the next step's times the leak, except where the membrane is near enough to the
    threshold to have a surrogate gradient. So the events are those differences.
    """
    kernel, stride, padding = stage.window
    reach = kernel[0] - 1 - padding[0], kernel[1] - 1 - padding[1]
    if stride != (1, 1) or min(reach) < 0:
        return None
    conv = _if_faster(EventConv(grad, weight.transpose(0, 1), Window(kernel, stride, reach), 0, decay=stage.leak), 1)
    return conv and conv._replace(weight=conv.weight.flip(list(range(2, weight.ndim))))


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
