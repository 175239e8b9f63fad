"""Layers that move values without changing them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .arithmetic import Join
from .kind import Kind, register
from .reading import KEEP_BATCH, SUPPORTED, Call, reads, require, require_batch_first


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
        return x.reshape(x.shape[0], *self.shape)


class Permute(nn.Module):
    """Reorders the axes after the batch."""

    def __init__(self, order: Sequence[int]) -> None:
        super().__init__()
        self.order = tuple(order)

    def forward(self, x: Tensor) -> Tensor:
        return x.permute(self.order)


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
    """Several outputs, flattened and side by side."""

    def forward(self, *inputs: Tensor) -> Tensor:
        return torch.cat([x.unsqueeze(-1).flatten(1) for x in inputs], 1)


class _Flatten(Kind):
    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        return True  # Each channel stays in one piece, which the weights after it can tell apart.


class _Move(Kind):
    """It may move the channels, so only one scale for all passes."""

    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        return scale.numel() == 1


class _Slice(_Move):
    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        return scale.numel() == 1 or layer.index[:1] == ((None, None, None),)


register(
    _Flatten(nn.Flatten, "start_dim", "end_dim"),
    _Move(Reshape, "shape"),
    _Move(Permute, "order"),
    _Move(Expand, "shape"),
    _Move(nn.ChannelShuffle, "groups"),
    _Move(nn.PixelShuffle, "upscale_factor"),
    _Move(nn.PixelUnshuffle, "downscale_factor"),
    _Slice(Slice, "index"),
    Join(Concat, "dim"),
    Join(Pack),
)


@reads("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze")
def _reshape(call: Call, *args: Any, **kwargs: Any) -> nn.Module:
    require_batch_first(call)
    return nn.Flatten() if call.result.ndim == 2 <= call.x.ndim else Reshape(call.result.shape[1:])


@reads("permute", "transpose", "movedim", "moveaxis", "swapaxes", "swapdims", "mT")
def _permute(call: Call, input: Tensor, *args: Any, **kwargs: Any) -> nn.Module:
    # The same call on a tensor whose sizes number its axes.
    moved = getattr(torch.empty(tuple(range(input.ndim)), device="meta"), call.name)
    order = (moved if call.name == "mT" else moved(*args, **kwargs)).shape
    require(order[0] == 0, KEEP_BATCH)
    return Permute(order)


@reads("expand")
def _expand(call: Call, *args: Any, **kwargs: Any) -> nn.Module:
    require(call.result.ndim == call.x.ndim, KEEP_BATCH)
    return Expand(call.result.shape[1:])


@reads("channel_shuffle", "pixel_shuffle", "pixel_unshuffle")
def _shuffle(call: Call, input: Tensor, *args: int, **kwargs: int) -> nn.Module:
    require(input.ndim > (2 if call.name == "channel_shuffle" else 3), KEEP_BATCH)
    return getattr(nn, call.name.title().replace("_", ""))(*args, **kwargs)


@reads("getitem")
def _index(call: Call, input: Tensor, index: Any) -> nn.Module:
    items = index if isinstance(index, tuple) else (index,)
    plain = all(item is None or item is ... or type(item) in (int, slice) for item in items)
    require(plain and input is call.x, "Index with numbers and slices, not with lists or tensors.")
    whole = [slice(None)] * (input.ndim - sum(item is not None and item is not ... for item in items))
    first, *rest = (each for item in items for each in (whole if item is ... else [item]))
    require(first == slice(None), KEEP_BATCH)
    return Slice([(item.start, item.stop, item.step) if isinstance(item, slice) else item for item in rest])


@reads("chunk", "split", "tensor_split", "split_with_sizes", "unbind", "narrow", "select")
def _part(call: Call, input: Tensor, *args: Any, **kwargs: Any) -> nn.Module:
    position = 1 if "split" in call.name or call.name == "chunk" else 0
    axis = kwargs.get("dim", args[position] if len(args) > position else 0) % input.ndim
    require(axis > 0, KEEP_BATCH)
    start = (call.result.storage_offset() - input.storage_offset()) // max(1, input.stride(axis))
    item = (start, start + call.result.shape[axis], None) if call.result.ndim == input.ndim else start
    return Slice([*[(None, None, None)] * (axis - 1), item])


@reads("cat", "concat", "concatenate", many_signals=True)
def _concat(call: Call, tensors: list[Tensor], dim: int = 0, axis: int | None = None) -> nn.Module:
    require(len(call.signals) == len(tensors), "It joins a constant. Use a bias instead.")
    dim = (dim if axis is None else axis) % tensors[0].ndim
    require(dim != 0, "It joins along the batch axis. Concatenate along channels instead.")
    return Concat(dim)


@reads("contiguous", "clone", "float", "to", "type_as", "detach", "data", "double", "cpu", many_signals=True)
def _identity(call: Call, *args: Any, **kwargs: Any) -> None:
    require(call.result.is_floating_point(), SUPPORTED)
