"""Convolutions and linear layers, which are torch's own."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.events import Window
from .kind import Kind, register
from .reading import Call, need_batch, reads


class Weighted(Kind):
    """Weights [outputs, inputs of a group, *kernel], and perhaps a bias."""

    weighted = True
    tensors = ("weight", "bias")

    def absorb_after(self, layer: Any, scale: Tensor, shift: Tensor) -> bool:
        if layer.bias is not None or shift.any():
            layer.bias = nn.Parameter(bias_of(layer) * scale + shift)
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

    def window(self, layer: Any) -> Window | None:
        if type(layer) is nn.Linear:
            return Window()
        if type(layer) not in (nn.Conv1d, nn.Conv2d) or (layer.groups, layer.padding_mode) != (1, "zeros"):
            return None
        kernel, padding = tuple(layer.weight.shape[2:]), layer.padding
        if max(layer.dilation) > 1 or (padding == "same" and not all(side % 2 for side in kernel)):
            return None
        if isinstance(padding, str):
            padding = tuple(side // 2 if padding == "same" else 0 for side in kernel)
        pairs: Any = (1, *kernel)[-2:], (1, *layer.stride)[-2:], (0, *padding)[-2:]
        return Window(*pairs)


def absorb_before(layer: Any, scale: Tensor) -> None:
    """Take over a scale of the input, one factor or one for each channel that it had before any flattening."""
    layer.weight.mul_(_over_inputs(scale, layer))


def absorb_shift_before(layer: Any, shift: Tensor) -> None:
    """The same for a shift, which is exact unless the layer `pads_with_zeros`."""
    layer.bias = nn.Parameter(bias_of(layer) + (layer.weight * _over_inputs(shift, layer)).flatten(1).sum(1))


def pads_with_zeros(layer: Any) -> bool:
    """Whether the layer reads zeros beside its input."""
    padding = getattr(layer, "padding", "valid")
    return padding != "valid" and any(padding) and layer.padding_mode == "zeros"


def bias_of(layer: Any) -> Tensor:
    """The bias, or zeros for a layer without one."""
    return layer.weight.new_zeros(len(layer.weight)) if layer.bias is None else layer.bias


def _over_inputs(values: Tensor, layer: Any) -> Tensor:
    groups, (outputs, inputs, *kernel) = getattr(layer, "groups", 1), layer.weight.shape
    per_group = values.repeat_interleave(groups * inputs // len(values)).view(groups, inputs, *[1] * len(kernel))
    return per_group if groups == 1 else per_group.repeat_interleave(outputs // groups, 0)


def add_negated_inputs(layer: Any) -> None:
    """Double an ungrouped layer's inputs; the new ones get the weights with the other sign."""
    layer.weight = nn.Parameter(torch.cat([layer.weight, -layer.weight], 1))
    setattr(layer, "in_features" if isinstance(layer, nn.Linear) else "in_channels", layer.weight.shape[1])


_CONV = ("in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation", "groups", "padding_mode")
register(Weighted(nn.Conv1d, *_CONV), Weighted(nn.Conv2d, *_CONV), Weighted(nn.Linear, "in_features", "out_features"))


@reads("linear")
def _linear(call: Call, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> nn.Module:
    need_batch(input, 0)
    return _with_weights(nn.Linear(weight.shape[1], len(weight), device="meta"), weight, bias)


@reads("conv1d", "conv2d")
def _conv(
    call: Call, input: Tensor, weight: Tensor, bias: Tensor | None = None, stride: Any = 1, padding: Any = 0,
    dilation: Any = 1, groups: int = 1, padding_mode: Any = "zeros",
) -> nn.Module:  # fmt: skip
    need_batch(input, weight.ndim - 2)
    layer_type: Any = nn.Conv2d if weight.ndim == 4 else nn.Conv1d
    shape = weight.shape[1] * groups, len(weight), tuple(weight.shape[2:])
    layer = layer_type(*shape, stride, padding, dilation, groups, padding_mode=padding_mode, device="meta")
    return _with_weights(layer, weight, bias)


@reads(nn.Conv1d, nn.Conv2d)
def _conv_module(call: Call, module: Any) -> nn.Module:
    """Read whole, so that its padding mode stays a part of it."""
    return _conv(call, call.x, module.weight, module.bias, *(getattr(module, name) for name in _CONV[3:]))


def _with_weights(layer: nn.Module, weight: Tensor, bias: Tensor | None) -> nn.Module:
    layer.weight = nn.Parameter(weight.detach().clone())
    layer.register_parameter("bias", None if bias is None else nn.Parameter(bias.detach().clone()))
    return layer
