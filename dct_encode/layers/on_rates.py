"""The two layers that compute with numbers, and not with spikes. `analysis.energy` charges them as multiplications."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..neuron.temporal import State, Temporal, each_step
from ..support.precision import widen
from .kind import Kind, register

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
    tensors = ("weight",)

    def input_count(self, layer: Any) -> int:
        return 2 if isinstance(layer, Product) else 1

    def needs_units(self, layer: Any) -> bool:
        return True

    def saved_tensors(self, layer: Any) -> dict[str, Tensor]:
        return super().saved_tensors(layer) if isinstance(layer, RateActivation) else {}

    def spike_counts(self, layer: Any, *counts: Tensor) -> None:
        return None

    def multiplications(self, layer: Any, inputs: list[Tensor], output: Tensor) -> int:
        return output.numel()


register(_RateFunction(RateActivation, "name", "settings", name="Curve"), _RateFunction(Product, "gate"))
