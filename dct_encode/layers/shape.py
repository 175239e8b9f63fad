"""Layers that move, pad or resize values."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..checks import UnsupportedError
from ..torch_utils.internals import is_traced
from .kind import Kind, register
from .operations import Operation
from .reading import KEEP_BATCH, SUPPORTED, Call, reads, require, require_batch_first
from .symbolic import SymbolicInt

FOLDED_INTO_BATCH = (
    "It folds another axis into the batch axis, as Swin does with its windows. Keep that axis apart, as in "
    "x.view(x.size(0), windows, ...), or use a model without windows, such as ViT or ConvNeXt."
)


class Concat(nn.Module):
    """Concatenation along an axis other than the batch."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim

    def forward(self, *inputs: Tensor) -> Tensor:
        return torch.cat(inputs, self.dim)


class Reshape(nn.Module):
    """Gives each sample a new shape."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = tuple(shape)

    def forward(self, x: Tensor) -> Tensor:
        if not is_traced() and not len(x):  # An empty batch takes any shape, and is how sizes are checked.
            torch.empty(x.shape[1:], device="meta").reshape(self.shape)
        return x.reshape(x.shape[0], *self.shape)


class Permute(nn.Module):
    """Reorders the axes after the batch."""

    def __init__(self, order: Sequence[int]) -> None:
        super().__init__()
        self.order = tuple(order)

    def forward(self, x: Tensor) -> Tensor:
        return x.permute(self.order)


class PartsFirst(Permute):
    """Only while recording: the ANN has axes 0 and 1 the other way round, to unbind query, key and value."""


class Slice(nn.Module):
    """`x[:, *index]`, where an item is a position, a (start, stop, step), or None for a new axis."""

    def __init__(self, index: Sequence[Any]) -> None:
        super().__init__()
        self.index = tuple(tuple(item) if isinstance(item, list) else item for item in index)

    def forward(self, x: Tensor) -> Tensor:
        return x[(slice(None), *(slice(*item) if isinstance(item, tuple) else item for item in self.index))]


class Expand(nn.Module):
    """Repeats each sample's axes of length 1, up to `shape`."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = tuple(shape)

    def forward(self, x: Tensor) -> Tensor:
        return x.expand(-1, *self.shape)


class Pack(nn.Module):
    """The last node of a network with several outputs."""

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return inputs


MOVES = (nn.Flatten, nn.ChannelShuffle, nn.PixelShuffle, nn.PixelUnshuffle, Reshape, Permute, Slice, Expand, Concat)
"""The layers that only put values in other places."""


class _Move(Kind):
    """It may move the channels, so only one scale for all passes."""

    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        return scale.numel() == 1


class _Slice(_Move):
    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        return scale.numel() == 1 or layer.index[:1] == ((None, None, None),)


register(
    # Each channel stays in one piece, which the weights after it can tell apart.
    Kind(nn.Flatten, "start_dim", "end_dim", linear=True),
    _Move(Reshape, "shape"),
    _Move(Permute, "order"),
    _Move(Expand, "shape"),
    _Move(nn.ChannelShuffle, "groups"),
    _Move(nn.PixelShuffle, "upscale_factor"),
    _Move(nn.PixelUnshuffle, "downscale_factor"),
    _Slice(Slice, "index"),
    Kind(Concat, "dim", inputs=None, in_units=True),
    Kind(Pack, inputs=None, in_units=True, analog=True),
)


@reads("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", follows_sizes=True)
def _reshape(call: Call, input: Tensor, *args: Any, **kwargs: Any) -> nn.Module:
    require(call.result.shape[:1] <= input.shape[:1], FOLDED_INTO_BATCH)
    require_batch_first(call)
    if call.result.ndim == 2 <= input.ndim:
        return nn.Flatten()
    shape = _new_shape(call, (*args, *kwargs.values()))[1:]
    if -1 in shape:
        known = math.prod(size for size in shape if size != -1)
        shape[shape.index(-1)] = math.prod(call.sizes[1:]) // known
    return Reshape(shape if tuple(shape) == call.result.shape[1:] else call.result.shape[1:])


def _new_shape(call: Call, arguments: tuple[Any, ...]) -> list[int]:
    """The result's shape, in the symbolic numbers that the call was made with. One size may be -1."""
    sizes = list(call.sizes)
    if call.name in ("view", "reshape"):
        return _listed(arguments)
    if call.name == "unflatten":
        axis = arguments[0] % len(sizes)
        return [*sizes[:axis], *arguments[1], *sizes[axis + 1 :]]
    # The others only merge, drop or add axes, so each size of the result is the product of a run of the input's.
    shape = []
    for wanted in call.result.shape:
        size = 1
        while sizes and (size < wanted or sizes[0] == wanted == 1 == size):
            size = sizes.pop(0) if size == 1 else size * sizes.pop(0)
            if wanted == 1:
                break
        shape.append(size)
    return shape


def _listed(arguments: tuple[Any, ...]) -> list[int]:
    """Sizes that were given one by one, or as one sequence."""
    sizes = arguments[0] if len(arguments) == 1 and isinstance(arguments[0], tuple | list) else arguments
    return [size if isinstance(size, int) else -1 for size in sizes]


@reads("permute", "transpose", "movedim", "moveaxis", "swapaxes", "swapdims", "mT")
def _permute(call: Call, input: Tensor, *args: Any, **kwargs: Any) -> nn.Module:
    # The same call on a tensor whose sizes number its axes.
    moved = getattr(torch.empty(tuple(range(input.ndim)), device="meta"), call.name)
    order = (moved if call.name == "mT" else moved(*args, **kwargs)).shape
    if order[0] and order[1] == 0:
        return PartsFirst([0, order[0], *order[2:]])
    require(order[0] == 0, KEEP_BATCH)
    return Permute(order)


@reads("expand", follows_sizes=True)
def _expand(call: Call, input: Tensor, *args: Any, **kwargs: Any) -> nn.Module:
    require(call.result.ndim == call.x.ndim, KEEP_BATCH)
    return Expand(_listed((*args, *kwargs.values()))[1:])


@reads("channel_shuffle", "pixel_shuffle", "pixel_unshuffle")
def _shuffle(call: Call, input: Tensor, *args: int, **kwargs: int) -> nn.Module:
    require(input.ndim > (2 if call.name == "channel_shuffle" else 3), KEEP_BATCH)
    return getattr(nn, call.name.title().replace("_", ""))(*args, **kwargs)


@reads("getitem", follows_sizes=True)
def _index(call: Call, input: Tensor, index: Any) -> nn.Module:
    items = index if isinstance(index, tuple) else (index,)
    plain = all(item is None or item is ... or type(item) in (int, SymbolicInt, slice) for item in items)
    require(plain and input is call.x, "Index with numbers and slices, not with lists or tensors.")
    whole = [slice(None)] * (input.ndim - sum(item is not None and item is not ... for item in items))
    first, *rest = (each for item in items for each in (whole if item is ... else [item]))
    require(first == slice(None), KEEP_BATCH)
    return Slice([(item.start, item.stop, item.step) if isinstance(item, slice) else item for item in rest])


@reads("chunk", "split", "tensor_split", "split_with_sizes", "unbind", "narrow", "select", follows_sizes=True)
def _part(call: Call, input: Tensor, *args: Any, **kwargs: Any) -> nn.Module:
    position = 1 if "split" in call.name or call.name == "chunk" else 0
    axis = kwargs.get("dim", args[position] if len(args) > position else 0) % input.ndim
    require(axis > 0, KEEP_BATCH)
    others = [*args[:position], *args[position + 1 :], *(value for name, value in kwargs.items() if name != "dim")]
    return Slice([*[(None, None, None)] * (axis - 1), _index_of_part(call, axis, others)])


def _index_of_part(call: Call, axis: int, arguments: list[Any]) -> Any:
    """A position or a (start, stop, step) along the axis, from the call's arguments other than that."""
    if call.name in ("select", "unbind"):
        return arguments[0] if arguments else call.part
    if call.name == "narrow":
        start = arguments[0] % call.sizes[axis]
        return start, start + arguments[1], None
    (cut,) = arguments
    cut = cut.tolist() if isinstance(cut, Tensor) else cut
    if call.name == "tensor_split" and isinstance(cut, int):
        share, longer = divmod(call.sizes[axis], cut)
        # min(part, longer), without a comparison, which would fix the choice.
        cut = [part * share + (part + longer - abs(part - longer)) // 2 for part in range(1, cut)]
    if call.name == "tensor_split":
        return *[0, *cut, None][call.part : call.part + 2], None
    if isinstance(cut, tuple | list):
        return sum(cut[: call.part]), sum(cut[: call.part + 1]), None
    length = -(-call.sizes[axis] // cut) if call.name == "chunk" else cut
    return call.part * length, (call.part + 1) * length, None


@reads("roll")
def _roll(call: Call, *args: Any, **kwargs: Any) -> nn.Module:
    raise UnsupportedError("Write the shift as torch.cat of two slices.")


@reads("cat", "concat", "concatenate", many_signals=True)
def _concat(call: Call, tensors: list[Tensor], dim: int = 0, axis: int | None = None) -> nn.Module:
    dim = (dim if axis is None else axis) % tensors[0].ndim
    require(dim != 0, "It joins along the batch axis. Concatenate along channels instead.")
    return Concat(dim) if len(call.signals) == len(tensors) else Operation.of("cat", call, list(tensors), dim=dim)


@reads("contiguous", "clone", "float", "to", "type_as", "detach", "data", "double", "cpu", many_signals=True)
def _identity(call: Call, *args: Any, **kwargs: Any) -> None:
    require(call.result.is_floating_point(), SUPPORTED)


class Pad(nn.Module):
    """`F.pad`."""

    def __init__(self, pad: Sequence[int], mode: str, value: float) -> None:
        super().__init__()
        self.pad = tuple(pad)
        self.mode = mode
        self.value = value

    def forward(self, x: Tensor) -> Tensor:
        return F.pad(x, self.pad, self.mode, self.value)


class Interpolate(nn.Module):
    """`F.interpolate`, with its options."""

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        self.options = options

    def forward(self, x: Tensor) -> Tensor:
        return F.interpolate(x, **self.options)


class ChannelPad(Pad):
    """Padding that adds or removes channels."""


class _Pad(Kind):
    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        return not layer.value and (scale.numel() == 1 or not isinstance(layer, ChannelPad))

    def needs_units(self, layer: Any) -> bool:
        return bool(layer.value)

    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor:
        return F.pad(counts[0], layer.pad, layer.mode)


class _Interpolate(Kind):
    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor | None:
        return None if self.multiplications(layer, [], counts[0]) else layer(*counts)

    def multiplications(self, layer: Any, inputs: list[Tensor], output: Tensor) -> int:
        taps = {"linear": 2, "bilinear": 4, "trilinear": 8, "bicubic": 16}
        return taps.get(layer.options.get("mode"), 0) * output.numel()


register(
    _Pad(ChannelPad, "pad", "mode", "value"),
    _Pad(Pad, "pad", "mode", "value"),
    _Interpolate(Interpolate, "options", linear=True),
)


@reads("pad", follows_sizes=True)
def _pad(
    call: Call, input: Tensor, pad: Sequence[int], mode: str = "constant", value: float | None = None
) -> nn.Module:
    sides = [_as_int(side) for side in pad]
    require(not any(sides[2 * input.ndim - 2 :]), KEEP_BATCH)
    layer_type = ChannelPad if any(sides[2 * input.ndim - 4 :]) else Pad
    return layer_type(sides[: 2 * input.ndim - 2], mode, float(value or 0))


@reads("interpolate", follows_sizes=True)
def _interpolate(call: Call, input: Tensor, *args: Any, **kwargs: Any) -> nn.Module:
    names = "size", "scale_factor", "mode", "align_corners", "recompute_scale_factor", "antialias"
    options = {
        name: value for name, value in (dict(zip(names, args, strict=False)) | kwargs).items() if value is not None
    }
    if "size" in options:
        size = options["size"]
        sides = size if isinstance(size, tuple | list) else [size] * (input.ndim - 2)
        options["size"] = [_as_int(side) for side in sides]
    return Interpolate(options)


def _as_int(number: Any) -> int:
    """Also of a NumPy integer or a tensor, but a symbolic number stays one."""
    return number if isinstance(number, int) else int(number)
