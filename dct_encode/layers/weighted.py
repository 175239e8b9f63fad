"""Convolutions and linear layers, which are torch's own."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .kind import Kind, kind_of, register
from .reading import Call, reads, require, require_batch


class Weighted(Kind):
    """Weights [outputs, inputs of a group, *kernel], and perhaps a bias."""

    weighted = True

    def __init__(self, layer_type: type[nn.Module], *options: str) -> None:
        super().__init__(layer_type, *options, tensors=("weight", "bias"))

    def takes_scale(self, layer: Any, scale: Tensor) -> bool:
        return True

    def absorb_after(self, layer: Any, scale: Tensor, shift: Tensor) -> bool:
        _absorb_into_bias(layer, scale, shift)
        layer.weight.mul_(scale.view(-1, *[1] * (layer.weight.ndim - 1)))
        return True

    def needs_units(self, layer: Any) -> bool:
        return layer.bias is not None

    def describe(self, layer: Any) -> dict[str, Any] | None:
        # Whoever cuts channels out of a weight rarely updates the sizes beside it.
        outputs, inputs, *kernel = layer.weight.shape
        sizes = {"in_features": inputs, "out_features": outputs, "out_channels": outputs, "kernel_size": kernel}
        sizes["in_channels"] = inputs * getattr(layer, "groups", 1)
        options = super().describe(layer)
        return options and {name: sizes.get(name, value) for name, value in options.items()}

    def build(self, options: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
        return self.layer_type(**options, bias="bias" in tensors, device="meta")

    def operations(self, layer: Any, output: Tensor) -> int:
        return output.numel() * layer.weight[0].numel()


class PositionwiseLinear(nn.Linear):
    """A linear layer on the last of more than two axes, which is not the axis of the channels."""


class _Positionwise(Weighted):
    def takes_scale(self, layer: Any, scale: Tensor) -> bool:
        return scale.numel() == 1

    def absorb_after(self, layer: Any, scale: Tensor, shift: Tensor) -> bool:
        return scale.numel() == shift.numel() == 1 and super().absorb_after(layer, scale, shift)


class _Transposed(Weighted):
    """Weights [inputs, outputs of a group, *kernel]."""

    def absorb_after(self, layer: Any, scale: Tensor, shift: Tensor) -> bool:
        _absorb_into_bias(layer, scale, shift)
        layer.weight.mul_(input_factors(scale.flatten(), layer))
        return True

    def describe(self, layer: Any) -> dict[str, Any] | None:
        return Kind.describe(self, layer)

    def operations(self, layer: Any, output: Tensor) -> int:
        return output.numel() * layer.weight.numel() // (layer.out_channels * math.prod(layer.stride))


def _absorb_into_bias(layer: Any, scale: Tensor, shift: Tensor) -> None:
    if layer.bias is not None or shift.any():
        learns = (layer.weight if layer.bias is None else layer.bias).requires_grad
        layer.bias = nn.Parameter(bias_of(layer) * scale + shift, learns)


def has_rows(layer: Any) -> bool:
    """Whether each output channel is one row of the weight, applied to all input channels."""
    return type(kind_of(layer)) is Weighted and getattr(layer, "groups", 1) == 1


def absorb_before(layer: Any, scale: Tensor) -> None:
    """Take over a scale of the input, one factor or one for each channel that it had before any flattening."""
    transposed = getattr(layer, "transposed", False)
    layer.weight.mul_(scale.view(-1, *[1] * (layer.weight.ndim - 1)) if transposed else input_factors(scale, layer))


def absorb_shift_before(layer: Any, shift: Tensor) -> None:
    """The same for a shift, which is exact for a layer that `has_rows`, unless it `pads_with_zeros`."""
    layer.bias = nn.Parameter(bias_of(layer) + (layer.weight * input_factors(shift, layer)).flatten(1).sum(1))


def pads_with_zeros(layer: Any) -> bool:
    """Whether the layer reads zeros beside its input."""
    padding = getattr(layer, "padding", "valid")
    return padding != "valid" and any(padding) and layer.padding_mode == "zeros"


def bias_of(layer: Any) -> Tensor:
    """The bias, or zeros for a layer without one."""
    outputs = layer.out_channels if getattr(layer, "transposed", False) else len(layer.weight)
    return layer.weight.new_zeros(outputs) if layer.bias is None else layer.bias


def input_factors(values: Tensor, layer: Any) -> Tensor:
    """One value, or one for each channel, shaped to broadcast along the second axis of the weight."""
    groups = getattr(layer, "groups", 1)
    outputs, inputs, *kernel = layer.weight.shape
    per_group = values.repeat_interleave(groups * inputs // len(values)).view(groups, inputs, *[1] * len(kernel))
    return per_group if groups == 1 else per_group.repeat_interleave(outputs // groups, 0)


def add_negated_inputs(layer: Any) -> None:
    """Double the inputs of a layer that `has_rows`; the new ones get the weights with the other sign."""
    layer.weight = nn.Parameter(torch.cat([layer.weight, -layer.weight], 1))
    setattr(layer, "in_features" if isinstance(layer, nn.Linear) else "in_channels", layer.weight.shape[1])


_CONV = ("in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation", "groups", "padding_mode")
_CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
_TRANSPOSED = {1: nn.ConvTranspose1d, 2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}
register(
    _Positionwise(PositionwiseLinear, "in_features", "out_features"),
    Weighted(nn.Linear, "in_features", "out_features"),
    *(Weighted(layer_type, *_CONV) for layer_type in _CONVOLUTIONS.values()),
    *(_Transposed(layer_type, *_CONV, "output_padding") for layer_type in _TRANSPOSED.values()),
)


@reads("linear")
def _linear(call: Call, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> nn.Module:
    require(input is call.x and input.ndim > 1, "Its input must be the activations, with a batch axis.")
    layer_type = nn.Linear if input.ndim == 2 else PositionwiseLinear
    return with_weights(layer_type(weight.shape[1], len(weight), device="meta"), weight, bias)


@reads("conv1d", "conv2d", "conv3d")
def _conv(
    call: Call,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
    padding_mode: Any = "zeros",
) -> nn.Module:
    require_batch(input, weight.ndim - 2)
    shape = weight.shape[1] * groups, len(weight), tuple(weight.shape[2:])
    layer_type: Any = _CONVOLUTIONS[weight.ndim - 2]
    layer = layer_type(*shape, stride, padding, dilation, groups, padding_mode=padding_mode, device="meta")
    return with_weights(layer, weight, bias)


@reads(*_CONVOLUTIONS.values())
def _conv_module(call: Call, module: Any) -> nn.Module:
    """Read whole, so that its padding mode stays a part of it."""
    return _conv(call, call.x, module.weight, module.bias, *(getattr(module, name) for name in _CONV[3:]))


@reads("conv_transpose1d", "conv_transpose2d", "conv_transpose3d")
def _conv_transpose(
    call: Call,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    output_padding: Any = 0,
    groups: int = 1,
    dilation: Any = 1,
) -> nn.Module:
    require_batch(input, weight.ndim - 2)
    shape = len(weight), weight.shape[1] * groups, tuple(weight.shape[2:])
    layer_type: Any = _TRANSPOSED[weight.ndim - 2]
    layer = layer_type(*shape, stride, padding, output_padding, groups, dilation=dilation, device="meta")
    return with_weights(layer, weight, bias)


def with_weights(layer: nn.Module, weight: Tensor, bias: Tensor | None) -> nn.Module:
    """The layer with copies of these, which learn if they do."""
    layer.weight = nn.Parameter(weight.detach().clone(), weight.requires_grad)
    layer.register_parameter("bias", None if bias is None else nn.Parameter(bias.detach().clone(), bias.requires_grad))
    return layer


def apply_weights(layer: Any, x: Tensor, weight: Any, bias: Tensor | None, groups: int | None = None) -> Tensor:
    """What a linear layer or any convolution gives with these tensors in place of its own."""
    if isinstance(layer, nn.Linear):
        return F.linear(x, weight, bias)
    groups = groups or layer.groups
    if layer.transposed:
        convolve = getattr(F, f"conv_transpose{weight.ndim - 2}d")
        return convolve(x, weight, bias, layer.stride, layer.padding, layer.output_padding, groups, layer.dilation)
    padding = layer.padding
    if layer.padding_mode != "zeros":
        x = F.pad(x, [side for pair in reversed(padding_of(layer)) for side in pair], layer.padding_mode)
        padding = 0
    return getattr(F, f"conv{weight.ndim - 2}d")(x, weight, bias, layer.stride, padding, layer.dilation, groups)


def padding_of(conv: Any) -> list[tuple[int, int]]:
    """Before and after each axis, also where it is "same" or "valid"."""
    if not isinstance(conv.padding, str):
        return [(each, each) for each in conv.padding] * (len(conv.kernel_size) // len(conv.padding))
    spans = [spacing * (side - 1) for side, spacing in zip(conv.weight.shape[2:], conv.dilation, strict=True)]
    return [(span // 2, span - span // 2) if conv.padding == "same" else (0, 0) for span in spans]
