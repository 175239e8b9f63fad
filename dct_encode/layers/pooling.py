"""Pooling for spike trains."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..checks import UnsupportedError
from ..neuron.base import State, Temporal
from ..torch_utils.internals import is_traced, is_transformed
from ..torch_utils.tensors import widen
from .kind import Kind, register
from .reading import Call, reads, require, require_batch

AVERAGES = (nn.AvgPool1d, nn.AvgPool2d, nn.AvgPool3d)
ADAPTIVE_AVERAGES = (nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d, nn.AdaptiveAvgPool3d)


class Window(NamedTuple):
    """How a pooling or a convolution moves, with one number for each axis."""

    kernel_size: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...]
    dilation: tuple[int, ...]

    @classmethod
    def of(cls, options: Mapping[str, Any], axes: int) -> "Window":
        """From a layer's options, in which one number may stand for all axes."""
        given = {"padding": 0, "dilation": 1, **options}
        return cls(*(tuple(np.broadcast_to(given[name], axes).tolist()) for name in cls._fields))


class RateMaxPool(Temporal):
    """Max pooling of cumulative spike counts. Each step's output is how much that maximum rose.

    Summed over the steps this is exactly the maximum of the sums, and binary spikes stay binary.
    """

    def __init__(self, pool: nn.Module) -> None:
        super().__init__()
        self.pool = pool

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        total, leader = state or (x.new_zeros(()), x.new_zeros(()))
        growth = []
        for step in widen(x):  # Unlike `cumsum`, this keeps the memory layout and stays in cache.
            total = total + step
            before = leader
            leader = self.pool(total)
            growth.append(leader - before)
        return torch.cat(growth).view(*x.shape[:2], *growth[0].shape[1:]).to(x.dtype), (total, leader)


class AvgPool2d(nn.AvgPool2d):
    """Torch's layer keeps its input, here every step's spikes, for a backward pass that needs only the shape."""

    def forward(self, input: Tensor) -> Tensor:
        side = self.tile_side()
        if side and input.requires_grad and not (is_traced() or is_transformed()):
            return _TileMean.apply(input, side)
        return super().forward(input)

    def tile_side(self) -> int | None:
        """The side of the windows, if they are plain squares that neither overlap nor leave gaps."""
        return None if self.divisor_override else tile_side(self.kernel_size, self.stride, self.padding, self.ceil_mode)


def tile_side(kernel_size: Any, stride: Any, padding: Any, ceil_mode: bool) -> int | None:
    """The same for any pooling in two dimensions."""
    sides = {side for size in (kernel_size, stride) for side in ([size] if isinstance(size, int) else size)}
    return sides.pop() if padding in (0, (0, 0), [0, 0]) and not ceil_mode and len(sides) == 1 else None


class _TileMean(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, side: int) -> Tensor:
        return F.avg_pool2d(x, side)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        x, ctx.side = inputs
        ctx.left_out = [0, x.shape[3] % ctx.side, 0, x.shape[2] % ctx.side]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        images, channels, height, width = grad.shape
        share = (grad / ctx.side**2).movedim(1, -1)[:, :, None, :, None]
        spread = share.expand(-1, -1, ctx.side, -1, ctx.side, -1)
        spread = spread.reshape(images, height * ctx.side, width * ctx.side, channels).movedim(-1, 1)
        return (F.pad(spread, ctx.left_out) if any(ctx.left_out) else spread), None


def has_own_divisor(layer: nn.Module) -> bool:
    """Whether it is an average pooling with `divisor_override`, which ONNX exporters ignore."""
    return isinstance(layer, nn.AvgPool2d | nn.AvgPool3d) and bool(layer.divisor_override)


def pool_without_divisor(layer: Any, x: Tensor) -> Tensor:
    """The same output from a plain average. The input is padded first, so that every window is whole."""
    axes = x.ndim - 2
    kernel, stride, padding, _ = Window.of(vars(layer), axes)
    sides: list[int] = []
    for length, size, step, before in zip(map(int, x.shape[2:]), kernel, stride, padding, strict=True):
        windows = (length + 2 * before - size + (step - 1) * layer.ceil_mode) // step + 1
        windows -= (windows - 1) * step >= length + before  # No window starts in the padding at the end.
        sides = [before, max(0, (windows - 1) * step + size - length - before), *sides]
    pool = F.avg_pool2d if axes == 2 else F.avg_pool3d
    return pool(F.pad(x, sides), kernel, stride) * (math.prod(kernel) / layer.divisor_override)


class Mean(nn.Module):
    """The average over some axes other than the batch."""

    def __init__(self, dims: Sequence[int], keepdim: bool) -> None:
        super().__init__()
        self.dims = tuple(dims)
        self.keepdim = keepdim

    def forward(self, x: Tensor) -> Tensor:
        return x.mean(self.dims, self.keepdim)


class Sum(Mean):
    """The sum over some axes other than the batch."""

    def forward(self, x: Tensor) -> Tensor:
        return x.sum(self.dims, self.keepdim)


def summed_window(layer: Any, before: Sequence[int], after: Sequence[int]) -> tuple[Window, int]:
    """An average pooling as the sum over a window, and that sum's divisor. It is given the sides of its two maps."""
    if isinstance(layer, ADAPTIVE_AVERAGES):
        size = np.floor_divide(before, after)
        window = Window.of({"kernel_size": size, "stride": size}, len(before))
        are_whole = not np.mod(before, after).any()
    else:
        window = Window.of(vars(layer), len(before))
        places = (np.add(before, np.multiply(2, window.padding)) - window.kernel_size) // window.stride + 1
        counts_padding = has_own_divisor(layer) or layer.count_include_pad
        are_whole = (places == after).all() and (counts_padding or not any(window.padding))
    if not are_whole:
        raise UnsupportedError("Its windows differ in size. Pool with whole windows, and count any padding.")
    return window, getattr(layer, "divisor_override", None) or math.prod(window.kernel_size)


class _Pool(Kind):
    """A pooling layer of torch's. `options` are in the order of the arguments of its `function`."""

    def __init__(self, layer_type: type[nn.Module], function: str, *options: str) -> None:
        super().__init__(layer_type, *options, linear=True)
        self.function = function
        reads(function, f"{function}_with_indices", follows_sizes=True)(self._read)

    def _read(self, call: Call, input: Tensor, *args: Any, **kwargs: Any) -> nn.Module:
        require_batch(input, int(self.name[-2]))
        options = dict(zip((*self.options, "return_indices"), args, strict=False)) | kwargs
        require(not options.pop("return_indices", False), "Spikes have no pooling indices. Use return_indices=False.")
        return self.build({name: value for name, value in options.items() if value not in ([], ())}, {})


class _Maximum(_Pool):
    def covers(self, layer: nn.Module) -> bool:
        return isinstance(layer, RateMaxPool) and super().covers(layer.pool)

    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        return bool((scale > 0).all())

    def describe(self, layer: Any) -> dict[str, Any] | None:
        return super().describe(layer.pool)

    def build(self, options: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
        return RateMaxPool(super().build(options, tensors))

    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor:
        return layer.pool(*counts)


class _Mean(Kind):
    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        return 1 not in layer.dims or scale.numel() == 1


_AVERAGE = ("kernel_size", "stride", "padding", "ceil_mode", "count_include_pad")
_MAXIMUM = ("kernel_size", "stride", "padding", "dilation", "ceil_mode")
register(
    _Pool(nn.AvgPool1d, "avg_pool1d", *_AVERAGE),
    _Pool(AvgPool2d, "avg_pool2d", *_AVERAGE, "divisor_override"),
    _Pool(nn.AdaptiveAvgPool1d, "adaptive_avg_pool1d", "output_size"),
    _Pool(nn.AdaptiveAvgPool2d, "adaptive_avg_pool2d", "output_size"),
    _Maximum(nn.MaxPool1d, "max_pool1d", *_MAXIMUM),
    _Maximum(nn.MaxPool2d, "max_pool2d", *_MAXIMUM),
    _Maximum(nn.AdaptiveMaxPool1d, "adaptive_max_pool1d", "output_size"),
    _Maximum(nn.AdaptiveMaxPool2d, "adaptive_max_pool2d", "output_size"),
    _Pool(nn.AvgPool3d, "avg_pool3d", *_AVERAGE, "divisor_override"),
    _Pool(nn.AdaptiveAvgPool3d, "adaptive_avg_pool3d", "output_size"),
    _Maximum(nn.MaxPool3d, "max_pool3d", *_MAXIMUM),
    _Maximum(nn.AdaptiveMaxPool3d, "adaptive_max_pool3d", "output_size"),
    _Mean(Sum, "dims", "keepdim"),
    _Mean(Mean, "dims", "keepdim"),
)


@reads("mean", "sum")
def _mean(call: Call, input: Tensor, dim: Any = None, keepdim: bool = False, **options: Any) -> nn.Module:
    dim = options.get("axis", dim)
    keepdim = options.get("keepdims", keepdim)
    axes = sorted(axis % input.ndim for axis in ([dim] if isinstance(dim, int) else dim or []))
    require(bool(axes) and 0 not in axes, "It mixes the samples of a batch. Reduce over other axes only.")
    return (Mean if call.name == "mean" else Sum)(axes, keepdim)
