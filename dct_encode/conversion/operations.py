"""The layer that stands for each ANN operation.

A builder receives an operation's real arguments, so it sees tensors with their shapes. Modules are
first put in the terms of the function they call, and one builder serves both.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..layers import Add, Affine, Concat, Mean, Reshape, SteadyDropout
from ..pooling import AvgPool2d, RateMaxPool

USE_RELU = "A firing rate can only stand for a ReLU. Use nn.ReLU (or ReLU6) there and retrain."
SUPPORTED = (
    "Build it from convolutions, linear layers, batch norm, ReLU, pooling, dropout, reshapes, sums and "
    "concatenation, or move it out of the model."
)


class UnfaithfulError(Exception):
    """An operation has no spiking form; the message gives the way out."""


class Rectifier(nn.Module):
    """A ReLU, clipped or not, that a recipe will replace with neurons."""

    def __init__(self, ceiling: float | None = None) -> None:
        super().__init__()
        self.ceiling = ceiling

    def forward(self, x: Tensor) -> Tensor:
        return x.clamp(0, self.ceiling)


def _need(condition: bool, way_out: str) -> None:
    if not condition:
        raise UnfaithfulError(way_out)


def _batched(x: Tensor, spatial_dims: int) -> None:
    expected = ("[N, features]", "[N, C, L]", "[N, C, H, W]")[spatial_dims]
    _need(x.ndim == spatial_dims + 2, f"Its input is {list(x.shape)}; reshape it to {expected} first.")


def _with_weights(layer: nn.Module, weight: Tensor, bias: Tensor | None) -> nn.Module:
    layer.weight = nn.Parameter(weight.detach().clone())
    layer.register_parameter("bias", None if bias is None else nn.Parameter(bias.detach().clone()))
    return layer


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> nn.Module:
    _batched(input, 0)
    return _with_weights(nn.Linear(weight.shape[1], len(weight), device="meta"), weight, bias)


def _conv(
    input: Tensor, weight: Tensor, bias: Tensor | None = None, stride: Any = 1, padding: Any = 0, dilation: Any = 1,
    groups: int = 1, padding_mode: Any = "zeros",
) -> nn.Module:  # fmt: skip
    _batched(input, weight.ndim - 2)
    kind: Any = nn.Conv2d if weight.ndim == 4 else nn.Conv1d
    shape = weight.shape[1] * groups, len(weight), tuple(weight.shape[2:])
    layer = kind(*shape, stride, padding, dilation, groups, padding_mode=padding_mode, device="meta")
    return _with_weights(layer, weight, bias)


def _batch_norm(norm: nn.BatchNorm1d | nn.BatchNorm2d | nn.SyncBatchNorm) -> nn.Module:
    if norm.running_mean is None or norm.running_var is None:
        raise UnfaithfulError("It has no running statistics to fold. Train it with track_running_stats=True.")
    scale = (norm.running_var + norm.eps).rsqrt() * (1 if norm.weight is None else norm.weight)
    return Affine(scale, (0 if norm.bias is None else norm.bias) - norm.running_mean * scale)


def _clip(input: Tensor, min: Any = None, max: Any = None) -> nn.Module:
    _need(not isinstance(min, Tensor) and not isinstance(max, Tensor) and min == 0, USE_RELU)
    return Rectifier(max)


def _hardtanh(input: Tensor, min_val: float = -1, max_val: float = 1, inplace: bool = False) -> nn.Module:
    return _clip(input, min_val, max_val)


def _pool(kind: type[nn.Module], *order: str) -> Callable[..., nn.Module]:
    """A builder for a pooling function whose positional arguments come in this order."""

    def build(input: Tensor, *args: Any, **kwargs: Any) -> nn.Module:
        _batched(input, int(kind.__name__[-2]))
        options = dict(zip(order, args, strict=False)) | kwargs
        _need(not options.pop("return_indices", False), "Spikes have no pooling indices. Use return_indices=False.")
        pool = (AvgPool2d if kind is nn.AvgPool2d else kind)(
            **{name: value for name, value in options.items() if value not in ([], ())}
        )
        return RateMaxPool(pool) if "Max" in kind.__name__ else pool

    return build


def _mean(input: Tensor, dim: Any = None, keepdim: bool = False) -> nn.Module:
    axes = sorted(axis % input.ndim for axis in ([dim] if isinstance(dim, int) else dim or []))
    _need(bool(axes) and 0 not in axes, "It mixes the samples of a batch. Average over other axes only.")
    return Mean(axes, keepdim)


def _dropout(channels: bool) -> Callable[..., nn.Module]:
    return lambda input, p=0.5, *args, **kwargs: SteadyDropout(p, channels)


def _concat(tensors: list[Tensor], dim: int = 0, axis: int | None = None) -> nn.Module:
    dim = (dim if axis is None else axis) % tensors[0].ndim
    _need(dim != 0, "It joins along the batch axis. Concatenate along channels instead.")
    return Concat(dim)


_AVERAGE = ("kernel_size", "stride", "padding", "ceil_mode", "count_include_pad", "divisor_override")
_MAXIMUM = ("kernel_size", "stride", "padding", "dilation", "ceil_mode", "return_indices")
_POOLS: dict[str, tuple[type[nn.Module], tuple[str, ...]]] = {
    "avg_pool1d": (nn.AvgPool1d, _AVERAGE[:-1]),
    "avg_pool2d": (nn.AvgPool2d, _AVERAGE),
    "max_pool1d": (nn.MaxPool1d, _MAXIMUM),
    "max_pool2d": (nn.MaxPool2d, _MAXIMUM),
    "adaptive_avg_pool1d": (nn.AdaptiveAvgPool1d, ("output_size",)),
    "adaptive_avg_pool2d": (nn.AdaptiveAvgPool2d, ("output_size",)),
    "adaptive_max_pool1d": (nn.AdaptiveMaxPool1d, ("output_size", "return_indices")),
    "adaptive_max_pool2d": (nn.AdaptiveMaxPool2d, ("output_size", "return_indices")),
}
_BUILDERS: dict[str, Callable[..., nn.Module]] = {
    "linear": _linear,
    "conv1d": _conv,
    "conv2d": _conv,
    "relu": lambda *args, **kwargs: Rectifier(),
    "relu6": lambda *args, **kwargs: Rectifier(6),
    "hardtanh": _hardtanh,
    "clamp": _clip,
    "clip": _clip,
    "clamp_min": _clip,
    "mean": _mean,
    "dropout": _dropout(channels=False),
    "dropout1d": _dropout(channels=True),
    "dropout2d": _dropout(channels=True),
    "cat": _concat,
    "concat": _concat,
    "concatenate": _concat,
    **{name: _pool(kind, *order) for name, (kind, order) in _POOLS.items()},
}
_RESHAPES = ("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze")
_IDENTITIES = ("contiguous", "clone", "float", "to", "type_as")
_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}
_ACTIVATIONS = (
    "sigmoid",
    "tanh",
    "gelu",
    "silu",
    "elu",
    "selu",
    "leaky_relu",
    "prelu",
    "hardswish",
    "mish",
    "softplus",
)


def _reshape(x: Tensor, result: Tensor) -> nn.Module:
    _need(result.shape[:1] == x.shape[:1], "It moves the batch axis. Keep it first, as in x.view(x.size(0), -1).")
    return nn.Flatten() if result.ndim == 2 <= x.ndim else Reshape(result.shape[1:])


def _arithmetic(name: str, args: tuple[Any, ...], signals: list[Tensor], result: Tensor) -> nn.Module:
    if len(signals) == 2:
        _need(name == "add", "Of two activations, only the sum has a spiking form. Remove the gate or difference.")
        return Add()
    (x,) = signals
    _need(name != "div" or args[0] is x, "Dividing by an activation is not linear. " + SUPPORTED)
    constant = torch.as_tensor(args[1] if args[0] is x else args[0]).to(x)
    axes = [1] * (x.ndim - constant.ndim) + list(constant.shape)
    _need(result.shape == x.shape and constant.numel() == axes[1], "Use one constant, or one for each channel.")
    constant = constant.flatten()
    at_zero, at_one = (
        _ARITHMETIC[name](*((value, constant) if args[0] is x else (constant, value))) for value in (0.0, 1.0)
    )
    return Affine(at_one if name in ("mul", "div") else (at_one - at_zero).round(), at_zero)


def _log_softmax(x: Tensor, dim: int | None) -> nn.Module:
    _need(x.ndim == 2 and dim in (None, 1, -1), "Only a last log_softmax over [N, classes] is supported.")
    return nn.LogSoftmax(1)


def for_function(
    name: str, args: tuple[Any, ...], kwargs: dict[str, Any], signals: list[Tensor], result: Tensor
) -> nn.Module | None:
    """The layer for a function or method, or None if it changes nothing. `signals` depend on the image."""
    name = {"truediv": "div", "iadd": "add"}.get(name, name).rstrip("_")
    if name in _ARITHMETIC and len(args) == 2 and not kwargs:
        return _arithmetic(name, args, signals, result)
    if name.startswith(("cat", "concat")):
        _need(len(signals) == len(args[0] if args else kwargs["tensors"]), "It joins a constant. Use a bias instead.")
    else:
        _need(len(signals) == 1 or name == "type_as", SUPPORTED)
    if name in _BUILDERS:
        return _BUILDERS[name](*args, **kwargs)
    if name in _RESHAPES:
        return _reshape(signals[0], result)
    if name in _IDENTITIES and result.is_floating_point():
        return None
    if name == "log_softmax":
        return _log_softmax(signals[0], args[1] if len(args) > 1 else kwargs.get("dim"))
    _need(name != "softmax", "Convert the model without it, and apply softmax to the network's logits.")
    raise UnfaithfulError(USE_RELU if name in _ACTIVATIONS else SUPPORTED)


def for_module(module: nn.Module, x: Tensor, result: Tensor) -> nn.Module | None:
    """The layer for one of torch's modules, or None if it changes nothing."""
    for name, (kind, order) in _POOLS.items():
        if isinstance(module, kind):
            return _BUILDERS[name](x, **{option: getattr(module, option) for option in order})
    match module:
        case nn.Linear():
            return _linear(x, module.weight, module.bias)
        case nn.Conv1d() | nn.Conv2d():
            geometry = module.stride, module.padding, module.dilation, module.groups, module.padding_mode
            return _conv(x, module.weight, module.bias, *geometry)
        case nn.BatchNorm1d() | nn.BatchNorm2d() | nn.SyncBatchNorm():
            return _batch_norm(module)
        case nn.ReLU():
            return Rectifier()
        case nn.Hardtanh():
            return _clip(x, module.min_val, module.max_val)
        case nn.Dropout() | nn.Dropout1d() | nn.Dropout2d():
            return SteadyDropout(module.p, channels=not isinstance(module, nn.Dropout))
        case nn.Flatten() | nn.Unflatten():
            return _reshape(x, result)
        case nn.Identity():
            return None
        case nn.LogSoftmax():
            return _log_softmax(x, module.dim)
        case nn.Softmax():
            return for_function("softmax", (x,), {}, [x], result)
        case nn.LayerNorm() | nn.GroupNorm() | nn.InstanceNorm2d() | nn.LocalResponseNorm():
            raise UnfaithfulError("Its scale depends on each input. Use batch norm, which is folded, and retrain.")
    is_activation = type(module).__module__ == nn.ReLU.__module__ and not isinstance(module, nn.MultiheadAttention)
    raise UnfaithfulError(USE_RELU if is_activation else SUPPORTED)
