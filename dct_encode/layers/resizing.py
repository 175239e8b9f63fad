"""Padding and interpolation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from .kind import Kind, register
from .reading import KEEP_BATCH, Call, reads, require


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
    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        return True

    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor | None:
        return None if self.multiplications(layer, [], counts[0]) else layer(*counts)

    def multiplications(self, layer: Any, inputs: list[Tensor], output: Tensor) -> int:
        taps = {"linear": 2, "bilinear": 4, "trilinear": 8, "bicubic": 16}
        return taps.get(layer.options.get("mode"), 0) * output.numel()


register(
    _Pad(ChannelPad, "pad", "mode", "value"), _Pad(Pad, "pad", "mode", "value"), _Interpolate(Interpolate, "options")
)


@reads("pad", follows_sizes=True)
def _pad(
    call: Call, input: Tensor, pad: Sequence[int], mode: str = "constant", value: float | None = None
) -> nn.Module:
    sides = [_whole(side) for side in pad]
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
        options["size"] = [_whole(side) for side in sides]
    return Interpolate(options)


def _whole(number: Any) -> int:
    """Also of a NumPy integer or a tensor, but a symbolic number stays one."""
    return number if isinstance(number, int) else int(number)
