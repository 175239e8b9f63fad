"""An ANN's activations, and the neurons that take their place."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ..neuron.lif import LEAST_THRESHOLD, LIF, options_of
from .kind import Kind, register
from .reading import Call, UnfaithfulError, need, reads

USE_RELU = "A firing rate can only stand for a ReLU. Use nn.ReLU (or ReLU6) there and retrain."


class Rectifier(nn.Module):
    """A ReLU, clipped or not, that a recipe will replace with neurons."""

    def __init__(self, ceiling: float | None = None) -> None:
        super().__init__()
        self.ceiling = ceiling

    def forward(self, x: Tensor) -> Tensor:
        return x.clamp(0, self.ceiling)


class _Rectifier(Kind):
    def needs_units(self, layer: Any) -> bool:
        return layer.ceiling is not None

    def describe(self, layer: Any) -> None:
        return None


class _Neurons(Kind):
    tensors = ("threshold", "initial", "leak")

    def saved_tensors(self, layer: Any) -> dict[str, Tensor]:
        tensors = super().saved_tensors(layer)
        least = max(LEAST_THRESHOLD, torch.finfo(tensors["threshold"].dtype).smallest_normal * 2**-10)
        return tensors | {"threshold": tensors["threshold"].clamp(min=least)}  # Training may take it below 0.

    def describe(self, layer: Any) -> dict[str, Any] | None:
        options = super().describe(layer)
        return options and options | {name: value for name, value in options_of(layer).items() if name != "threshold"}


register(_Neurons(LIF, "fused"), _Rectifier(Rectifier))


@reads("relu", "relu6")
def _relu(call: Call, *args: Any, **kwargs: Any) -> nn.Module:
    return Rectifier(6 if call.name == "relu6" else None)


@reads("clamp", "clip", "clamp_min")
def _clip(call: Call, input: Tensor, min: Any = None, max: Any = None) -> nn.Module:
    need(not isinstance(min, Tensor) and not isinstance(max, Tensor) and min == 0, USE_RELU)
    return Rectifier(max)


@reads("hardtanh")
def _hardtanh(call: Call, input: Tensor, min_val: float = -1, max_val: float = 1, inplace: bool = False) -> nn.Module:
    return _clip(call, input, min_val, max_val)


@reads("log_softmax")
def _log_softmax(call: Call, input: Tensor, dim: int | None = None, *args: Any, **kwargs: Any) -> nn.Module:
    need(input.ndim == 2 and dim in (None, 1, -1), "Only a last log_softmax over [N, classes] is supported.")
    return nn.LogSoftmax(1)


@reads("softmax")
def _softmax(call: Call, *args: Any, **kwargs: Any) -> nn.Module:
    raise UnfaithfulError("Convert the model without it, and apply softmax to the network's logits.")


@reads("sigmoid", "tanh", "gelu", "silu", "elu", "selu", "leaky_relu", "prelu", "hardswish", "mish", "softplus")
def _curve(call: Call, *args: Any, **kwargs: Any) -> nn.Module:
    raise UnfaithfulError(USE_RELU)
