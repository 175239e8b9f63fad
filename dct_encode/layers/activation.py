"""An ANN's activations, and the neurons that take their place."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ..neuron import QCFS
from ..neuron.base import LEAST_THRESHOLD
from ..support.channels import per_channel
from .kind import Kind, register
from .on_rates import FUNCTIONS, RateActivation
from .reading import KEEP_BATCH, Call, reads, require

UNBOUNDED = 1e30  # JSON has no infinity.


class ClippedReLU(nn.Module):
    """A ReLU, clipped or not, that a rate-coded recipe will replace with neurons."""

    def __init__(self, ceiling: float | None = None) -> None:
        super().__init__()
        self.ceiling = ceiling

    def forward(self, x: Tensor) -> Tensor:
        return x.clamp(0, self.ceiling)


class QuantizedReLU(ClippedReLU):
    """A `QCFS`, which says itself which neurons it stands for."""

    ceiling: float

    def __init__(self, activation: QCFS) -> None:
        super().__init__(max(LEAST_THRESHOLD, activation.threshold.item()))
        self.activation = QCFS(int(activation.levels), self.ceiling).to(activation.threshold)

    def forward(self, x: Tensor) -> Tensor:
        return self.activation(x)


class Replicate(nn.Module):
    """Gives each unit several neurons: [N, C, ...] -> [N, copies * C, ...], each copy with a sign and its own shift."""

    sign: Tensor
    shift: Tensor

    def __init__(self, sign: Tensor, shift: Tensor) -> None:
        super().__init__()
        self.register_buffer("sign", sign.detach().clone())
        self.register_buffer("shift", shift.detach().clone())

    def forward(self, x: Tensor) -> Tensor:
        copies = torch.cat([x] * len(self.sign), 1)
        signs = self.sign.repeat_interleave(len(self.shift) // len(self.sign))
        return torch.addcmul(per_channel(self.shift, copies.shape), copies, per_channel(signs, copies.shape))


class WeightedSum(nn.Module):
    """The inverse of `Replicate`: each unit is `level` [C] plus its neurons' spikes times `weight` [copies, C]."""

    weight: Tensor
    level: Tensor

    def __init__(self, weight: Tensor, level: Tensor) -> None:
        super().__init__()
        self.register_buffer("weight", weight.detach().clone())
        self.register_buffer("level", level.detach().clone())

    def forward(self, x: Tensor) -> Tensor:
        parts = x.chunk(len(self.weight), 1)
        total = per_channel(self.level, parts[0].shape)
        for part, weight in zip(parts, self.weight, strict=True):
            total = torch.addcmul(total, part, per_channel(weight, part.shape))
        return total


class _Replicate(Kind):
    tensors = ("sign", "shift")

    def spike_counts(self, layer: Any, *counts: Tensor) -> None:
        return None


class _WeightedSum(Kind):
    tensors = ("weight", "level")

    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor:
        return counts[0].unflatten(1, (len(layer.weight), -1)).sum(1)


class _ClippedReLU(Kind):
    def needs_units(self, layer: Any) -> bool:
        return layer.ceiling is not None


register(
    _ClippedReLU(ClippedReLU, "ceiling"),
    _Replicate(Replicate, name="Fan"),
    _WeightedSum(WeightedSum, name="Merge"),
)


def clipping(least: float | None, most: float | None) -> RateActivation:
    """A clamp as a `RateActivation`; None is no bound."""
    return RateActivation(
        "hardtanh", {"min_val": -UNBOUNDED if least is None else least, "max_val": UNBOUNDED if most is None else most}
    )


@reads("relu", "relu6")
def _relu(call: Call, *args: Any, **kwargs: Any) -> nn.Module:
    return ClippedReLU(6 if call.name == "relu6" else None)


@reads(QCFS)
def _qcfs(call: Call, module: QCFS) -> nn.Module:
    require(type(module).forward is QCFS.forward, "It has a forward of its own. Use dct_encode.QCFS itself.")
    return QuantizedReLU(module)


@reads("clamp", "clip", "clamp_min")
def _clip(call: Call, input: Tensor, min: Any = None, max: Any = None) -> nn.Module:
    require(not isinstance(min, Tensor) and not isinstance(max, Tensor), "Clamp between numbers, not between tensors.")
    return ClippedReLU(max) if min == 0 else clipping(min, max)


@reads("hardtanh")
def _hardtanh(call: Call, input: Tensor, min_val: float = -1, max_val: float = 1, inplace: bool = False) -> nn.Module:
    return _clip(call, input, min_val, max_val)


@reads(*FUNCTIONS.keys() - {"hardtanh", "softmax", "log_softmax"})
def _curve(call: Call, input: Tensor, *args: Any, **kwargs: Any) -> nn.Module:
    if call.name == "prelu":
        return RateActivation("prelu", {}, *args, **kwargs)
    names = FUNCTIONS[call.name]
    return RateActivation(
        call.name, dict(zip(names, args, strict=False)) | {name: kwargs[name] for name in names if name in kwargs}
    )


@reads("softmax", "log_softmax")
def _softmax(call: Call, input: Tensor, dim: int | None = None, *args: Any, **kwargs: Any) -> nn.Module:
    dim = (0 if input.ndim in (1, 3) else 1) if dim is None else dim % input.ndim  # torch's own default
    require(dim > 0, KEEP_BATCH)
    return RateActivation(call.name, {"dim": dim})
