"""An ANN's activations, and the layers around the neurons that take their place.

`RateActivation` and `Product` compute with rates, and not with spikes. `analysis.energy` charges their multiplications.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..neuron.base import MIN_THRESHOLD, State, Temporal, each_step
from ..neuron.qcfs import QCFS
from ..torch_utils.tensors import per_channel, widen
from .kind import Kind, register
from .reading import KEEP_BATCH, Call, reads, require

UNBOUNDED = 1e30  # JSON has no infinity.


# The functions that a `RateActivation` may be, and the names of their settings.
FUNCTIONS = {
    **dict.fromkeys(("sigmoid", "tanh", "silu", "mish", "selu", "hardswish", "hardsigmoid", "softsign", "prelu"), ()),
    **dict.fromkeys(("elu", "celu"), ("alpha",)),
    "leaky_relu": ("negative_slope",),
    "gelu": ("approximate",),
    "softplus": ("beta", "threshold"),
    "hardtanh": ("min_val", "max_val"),
    **dict.fromkeys(("softmax", "log_softmax"), ("dim",)),
}
BOUNDED = ("sigmoid", "tanh", "hardsigmoid", "hardtanh", "softsign", "softplus", "softmax", "log_softmax")


class RateFunction(Temporal):
    """Emits the growth of `steps * f(mean input so far)`, so that its mean output is exactly f of its mean input."""

    def advance(self, x: Tensor | tuple[Tensor, ...], state: State) -> tuple[Tensor, State]:
        inputs = x if isinstance(x, tuple) else (x,)
        totals = [widen(each).cumsum(0) for each in inputs]
        done, emitted, *before = state or (totals[0].new_zeros(inputs[0].shape[1]), None)
        totals = [total + earlier for total, earlier in zip(totals, before, strict=True)] if state else totals
        steps = done + torch.arange(1, len(totals[0]) + 1, device=done.device)[:, None]

        def per_step(values: Tensor) -> Tensor:
            return steps.view(*steps.shape, *[1] * (values.ndim - 2))

        values = each_step(self.function, *(total / per_step(total) for total in totals))
        sums = values * per_step(values)
        first = torch.zeros_like(sums[0]) if emitted is None else emitted
        growth = sums - torch.cat([first[None], sums[:-1]])
        return growth.to(inputs[0].dtype), (steps[-1], sums[-1].clone(), *(total[-1].clone() for total in totals))

    def function(self, *rates: Tensor) -> Tensor:
        """f, on [N, ...]."""
        raise NotImplementedError


class RateActivation(RateFunction):
    """An activation other than ReLU. A recipe replaces it with neurons, unless it serves a gate or the output."""

    def __init__(self, name: str, settings: dict[str, Any], weight: Tensor | None = None) -> None:
        super().__init__()
        if name not in FUNCTIONS:
            raise ValueError(f"{name} is not a known activation.")
        self.name = name
        self.settings = settings
        self.register_buffer("weight", None if weight is None else weight.detach().clone())

    def function(self, *rates: Tensor) -> Tensor:
        weight: Sequence[Any] = () if self.weight is None else (self.weight.to(rates[0].dtype),)
        return getattr(F, self.name)(*rates, *weight, **self.settings)

    def extra_repr(self) -> str:
        return ", ".join([self.name, *(f"{name}={value}" for name, value in self.settings.items())])


class Product(RateFunction):
    """The product of two activations. Input number `gate`, if given, is the smaller and is broadcast over the other."""

    def __init__(self, gate: int | None) -> None:
        super().__init__()
        self.gate = gate

    def function(self, *rates: Tensor) -> Tensor:
        return rates[0] * rates[1]


class _RateFunction(Kind):
    def multiplications(self, layer: Any, inputs: list[Tensor], output: Tensor) -> int:
        return output.numel()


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
        super().__init__(max(MIN_THRESHOLD, activation.threshold.item()))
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


class _WeightedSum(Kind):
    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor:
        return counts[0].unflatten(1, (len(layer.weight), -1)).sum(1)


class _ClippedReLU(Kind):
    def needs_units(self, layer: Any) -> bool:
        return layer.ceiling is not None


register(
    _RateFunction(RateActivation, "name", "settings", tensors=("weight",), in_units=True, analog=True),
    _RateFunction(Product, "gate", inputs=2, in_units=True, analog=True),
    _ClippedReLU(ClippedReLU, "ceiling"),
    Kind(Replicate, tensors=("sign", "shift"), analog=True),
    _WeightedSum(WeightedSum, tensors=("weight", "level")),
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
def _activation(call: Call, input: Tensor, *args: Any, **kwargs: Any) -> nn.Module:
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
