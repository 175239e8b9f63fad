"""Sums, differences and products of activations, dropout, and fixed scales and shifts such as batch norm."""

import operator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..neuron.base import State, Temporal
from ..torch_utils.internals import is_exported
from ..torch_utils.tensors import per_channel
from .activation import Product
from .kind import Kind, register
from .operations import Operation, normalisation
from .reading import KEEP_BATCH, SUPPORTED, Call, reads, require
from .symbolic import Symbolic, plain

_OPERATORS = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}


class _ScaleAndShift(nn.Module):
    scale: Tensor
    shift: Tensor

    def __init__(self, scale: Tensor, shift: Tensor) -> None:
        super().__init__()
        self.register_buffer("scale", scale.detach().clone())
        self.register_buffer("shift", shift.detach().clone())


class Affine(_ScaleAndShift):
    """A fixed scale and shift, each one value or one per channel."""

    def forward(self, x: Tensor) -> Tensor:
        scale, shift = (each if each.is_floating_point() else each.to(x.dtype) for each in (self.scale, self.shift))
        shift = per_channel(shift, x.shape)
        # ONNX's optimiser takes a scalar within 1e-8 of 0 for 0, which a norm's epsilon may be.
        return torch.addcmul(torch.atleast_1d(shift) if is_exported() else shift, x, per_channel(scale, x.shape))


class StepAffine(_ScaleAndShift, Temporal):
    """A scale and a shift [steps, channels] for each step, as batch norm through time has. Channels may be 1."""

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        # The state's length is the count of steps so far, so that no value has to be read off a GPU.
        done = state[0].shape[1] if state else 0
        end = done + x.shape[0]
        if end > len(self.scale):
            raise ValueError(
                f"This network has a batch norm for each of {len(self.scale)} steps, and cannot run {end}. Give it "
                f"input of {len(self.scale)} steps."
            )
        shape = x.shape[0], 1, -1, *[1] * (x.ndim - 3)
        scale, shift = (each[done:end].to(x.dtype).view(shape) for each in (self.scale, self.shift))
        return torch.addcmul(shift, x, scale), (x.new_zeros(x.shape[1], end),)


class Scale(nn.Module):
    """A factor that the ANN computed from sizes, as in `x.sum((2, 3)) / (height * width)`."""

    def __init__(self, factor: float) -> None:
        super().__init__()
        self.factor = factor

    def forward(self, x: Tensor) -> Tensor:
        return x * self.factor


class Add(nn.Module):
    """A residual sum."""

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        return first + second


class Subtract(nn.Module):
    """The difference of two activations."""

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        return first - second


class KeepsSpikes(Kind):
    """It changes a spike's weight, and not the number of spikes."""

    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor:
        return counts[0]


class _StepAffine(KeepsSpikes):
    takes_integers = True


class _Affine(_StepAffine):
    def absorb_after(self, layer: Any, scale: Tensor, shift: Tensor) -> bool:
        layer.scale = layer.scale * scale
        layer.shift = layer.shift * scale + shift
        return True


class _Subtract(Kind):
    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor:
        return counts[0] + counts[1]


register(
    KeepsSpikes(Scale, "factor", linear=True),
    _Affine(Affine, tensors=("scale", "shift"), in_units=True),
    _StepAffine(StepAffine, tensors=("scale", "shift"), in_units=True),
    Kind(Add, inputs=2, in_units=True),
    _Subtract(Subtract, inputs=2, in_units=True),
)


@reads("neg", "negative")
def _negate(call: Call, input: Tensor) -> nn.Module:
    return Affine(input.new_full((), -1), input.new_zeros(()))


@reads(*_OPERATORS, "rsub", "rdiv", many_signals=True, follows_sizes=True)
def _arithmetic(call: Call, *args: Any, **kwargs: Any) -> nn.Module:
    require(len(args) == 2 and not kwargs, SUPPORTED)
    name = call.name
    x = call.x
    if name in ("rsub", "rdiv"):
        name = name[1:]
        args = args[::-1]
    if len(call.signals) == 2:
        first, second = call.signals
        require(first.ndim == second.ndim and name == call.name, "Give both activations the same number of axes.")
        if name == "div":
            return Operation("div", {})
        gate = None if first.numel() == second.numel() else int(second.numel() < first.numel())
        return Product(gate) if name == "mul" else Add() if name == "add" else Subtract()
    operand = args[1] if args[0] is x else args[0]
    divides_by_x = name == "div" and args[0] is not x
    if isinstance(operand, Symbolic) and name in ("mul", "div") and not divides_by_x:
        return Scale(_OPERATORS[name](1, operand))
    constant = torch.as_tensor(plain(operand)).to(x)
    axes = [1] * (x.ndim - constant.ndim) + list(constant.shape)
    if divides_by_x or call.result.shape != x.shape or constant.numel() != [*axes, 1][1]:
        require(call.result.ndim == x.ndim, KEEP_BATCH)
        return Operation.of(name, call, list(plain(args)))
    constant = constant.flatten()
    at_zero, at_one = (
        _OPERATORS[name](*((value, constant) if args[0] is x else (constant, value))) for value in (0.0, 1.0)
    )
    return Affine(at_one if name in ("mul", "div") else (at_one - at_zero).round(), at_zero)


@reads("batch_norm")
def _batch_norm(
    call: Call,
    input: Tensor,
    running_mean: Tensor,
    running_var: Tensor,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> nn.Module:
    require(not training, "It has no running statistics to fold. Train it with track_running_stats=True.")
    return as_affine(running_mean, running_var, weight, bias, eps)


def as_affine(mean: Tensor, variance: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float) -> Affine:
    """What a batch norm with these statistics computes."""
    scale = (variance + eps).rsqrt() * (1 if weight is None else weight)
    return Affine(scale, (0 if bias is None else bias) - mean * scale)


@reads("instance_norm")
def _instance_norm(
    call: Call,
    input: Tensor,
    running_mean: Any = None,
    running_var: Any = None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    use_input_stats: bool = True,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> nn.Module:
    if use_input_stats:
        return normalisation("group_norm", call, input.shape[1], eps, weight=weight, bias=bias)
    return _batch_norm(call, input, running_mean, running_var, weight, bias, eps=eps)


@reads("addcmul", many_signals=True)
def _add_product(call: Call, input: Tensor, tensor1: Tensor, tensor2: Tensor, value: float = 1) -> nn.Module:
    return Operation.of("addcmul", call, [input, tensor1, tensor2], value=value)


class LockedDropout(Temporal):
    """Dropout with one mask for all steps; `channels` drops whole channels."""

    def __init__(self, p: float, channels: bool = False) -> None:
        super().__init__()
        if not 0 <= p <= 1:
            raise ValueError(f"p is a probability and must be in [0, 1], but got {p}.")
        self.p = p
        self.channels = channels

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        state = self.mask(x, state)
        return (x * state[0] if state else x), state

    def mask(self, x: Tensor, state: State) -> State:
        """The state that holds the mask, which is drawn at the first step; empty if nothing is dropped."""
        if not self.training or not self.p:
            return ()
        if state:
            return state
        # Not `ones_like`: the mask would follow the memory layout, which depends on the path that a layer took.
        ones = x.new_ones((*x.shape[1:3], *[1] * (x.ndim - 3)) if self.channels else x.shape[1:])
        return (F.dropout(ones, self.p),)

    def extra_repr(self) -> str:
        return f"p={self.p}, channels={self.channels}"


class StepDropout(LockedDropout):
    """Dropout with a new mask at each step, as torch's own has in a spiking network."""

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return super().advance(x.flatten(0, 1)[None], ())[0].view_as(x), ()


register(*(KeepsSpikes(kind, "p", "channels", linear=True) for kind in (StepDropout, LockedDropout)))


@reads("dropout", "dropout1d", "dropout2d", "dropout3d")
def _dropout(call: Call, input: Tensor, p: float = 0.5, *args: Any, **kwargs: Any) -> nn.Module:
    return LockedDropout(p, channels=call.name != "dropout")
