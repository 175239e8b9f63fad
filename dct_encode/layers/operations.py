"""Functions that need whole values, such as norms and attention. A phase-coded network runs them on running totals.

They are not computed by spikes, so `analysis.energy` charges their multiplications at each step that they run.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..torch_utils.internals import is_exported
from .activation import FUNCTIONS
from .kind import Kind, register
from .reading import KEEP_BATCH, Call, reads, require

ONLY_PHASE = 'It needs whole values, and not rates. Convert with recipe="phase".'


def _norm(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """With the weight and the bias as operands, of which either may be missing."""

    def normalise(x: Tensor, *parameters: Tensor, names: tuple[str, ...], size: Any, eps: float) -> Tensor:
        return function(x, size, **dict(zip(names, parameters, strict=True)), eps=eps)

    return normalise


def _rms_norm(x: Tensor, size: list[int], weight: Tensor | None = None, eps: float | None = None) -> Tensor:
    if not (eps and is_exported()):
        return F.rms_norm(x, size, weight, eps)
    # ONNX's optimiser takes a scalar within 1e-8 of 0 for 0.
    x = x * (x.square().mean(list(range(-len(size), 0)), keepdim=True) + x.new_full((1,), eps)).rsqrt()
    return x if weight is None else x * weight


def _variance(x: Tensor, dim: list[int], correction: float, keepdim: bool) -> Tensor:
    """`torch.var` warns of an empty batch."""
    count = math.prod(x.shape[axis] for axis in dim)
    return (x - x.mean(dim, keepdim=True)).square().sum(dim, keepdim=keepdim) / (count - correction)


def _concatenate(*parts: Tensor, dim: int) -> Tensor:
    batch = next((part.shape[0] for part in parts if part.shape[0] != 1), 1)
    return torch.cat([part.expand(batch, *part.shape[1:]) for part in parts], dim)


_MAX_POOLS = [f"{kind}max_pool{axes}d" for kind in ("", "adaptive_") for axes in (1, 2, 3)]
_ELEMENTWISE = ("sqrt", "rsqrt", "square", "exp", "erf", "abs", "reciprocal")
OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(F, name) for name in (*FUNCTIONS, *_MAX_POOLS, "normalize")},
    **{name: getattr(torch, name) for name in (*_ELEMENTWISE, "pow", "addcmul", "matmul", "amax", "minimum")},
    **{name: _norm(getattr(F, name)) for name in ("layer_norm", "group_norm")},
    "rms_norm": _norm(_rms_norm),
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "var": _variance,
    "std": lambda x, **settings: _variance(x, **settings).sqrt(),
    "norm": torch.linalg.vector_norm,
    "cat": _concatenate,
    "attention": F.scaled_dot_product_attention,
}
# For each output value. Comparisons and additions are left out, as everywhere.
_MULTIPLICATIONS = {
    **dict.fromkeys(("add", "sub", "cat", "abs", "amax", "minimum", "hardtanh", *_MAX_POOLS), 0),
    **dict.fromkeys(("layer_norm", "group_norm", "rms_norm"), 3),
    **dict.fromkeys(("softmax", "log_softmax", "normalize"), 2),
}


class Operation(nn.Module):
    """One of `OPERATIONS`, on one step.

    Args:
        name: Which.
        settings: Its keyword arguments.
        constants: Those of its operands that are not inputs, under names such as `operand1` that give their place.
    """

    def __init__(self, name: str, settings: dict[str, Any], **constants: Tensor) -> None:
        super().__init__()
        if name not in OPERATIONS:
            raise ValueError(f"{name} is not a known operation.")
        self.name = name
        self.settings = settings
        self._places = sorted(int(key.removeprefix("operand")) for key in constants)
        for key, constant in constants.items():
            self.register_buffer(key, constant.detach().clone())

    @classmethod
    def of(cls, name: str, call: Call, operands: list[Any], **settings: Any) -> "Operation":
        """For a call with these tensors or numbers, of which the signals become the inputs."""
        constants = {
            f"operand{place}": _without_batch(torch.as_tensor(operand).to(call.x), call)
            for place, operand in enumerate(operands)
            if not any(operand is signal for signal in call.signals)
        }
        return cls(name, settings, **constants)

    @property
    def keeps_spikes(self) -> bool:
        """Whether it makes spikes of spikes, as a logical OR or AND."""
        return self.name in _MAX_POOLS or (self.name == "mul" and not self._places)

    def operands(self, *inputs: Tensor) -> list[Tensor]:
        """The inputs with the constants in their places."""
        operands = list(inputs)
        for place in self._places:
            operands.insert(place, getattr(self, f"operand{place}"))
        return operands

    def forward(self, *inputs: Tensor) -> Tensor:
        return OPERATIONS[self.name](*self.operands(*inputs), **self.settings)

    def extra_repr(self) -> str:
        return ", ".join([self.name, *(f"{name}={value}" for name, value in self.settings.items())])


def _without_batch(constant: Tensor, call: Call) -> Tensor:
    """A class token, say, comes repeated for each sample."""
    if constant.ndim < call.result.ndim or len(constant) == 1:
        return constant
    require(constant.ndim == call.result.ndim and constant[1:].equal(constant[:-1]), KEEP_BATCH)
    return constant[:1]


class _Operation(Kind):
    def saved_tensors(self, layer: Any) -> dict[str, Tensor]:
        return dict(layer.named_buffers())

    def multiplications(self, layer: Any, inputs: list[Tensor], output: Tensor) -> int:
        first, *others = layer.operands(*inputs)
        if layer.name == "matmul":
            return output.numel() * first.shape[-1]
        if layer.name == "attention":
            scores = output.numel() // output.shape[-1] * others[0].shape[-2]
            return scores * (first.shape[-1] + 2 + output.shape[-1])
        return _MULTIPLICATIONS.get(layer.name, 1) * max(output.numel(), inputs[0].numel())


register(_Operation(Operation, "name", "settings", inputs=None, analog=True))


def normalisation(name: str, call: Call, size: Any, eps: float | None, **parameters: Tensor | None) -> Operation:
    """A layer, group or RMS norm, with whichever of a weight and a bias it has."""
    present = {key: value for key, value in parameters.items() if value is not None}
    return Operation.of(name, call, [call.x, *present.values()], names=list(present), size=size, eps=eps)


@reads("layer_norm", "rms_norm")
def _layer_norm(call: Call, input: Tensor, normalized_shape: Any, *args: Any, **kwargs: Any) -> nn.Module:
    require(len(normalized_shape) < input.ndim, KEEP_BATCH)
    is_rms = call.name == "rms_norm"
    given = dict(zip(("weight", "eps") if is_rms else ("weight", "bias", "eps"), args, strict=False)) | kwargs
    eps = given.get("eps", None if is_rms else 1e-5)
    return normalisation(
        call.name, call, list(normalized_shape), eps, weight=given.get("weight"), bias=given.get("bias")
    )


@reads("group_norm")
def _group_norm(
    call: Call, input: Tensor, num_groups: int, weight: Any = None, bias: Any = None, eps: float = 1e-5
) -> nn.Module:
    return normalisation("group_norm", call, num_groups, eps, weight=weight, bias=bias)


@reads(*_ELEMENTWISE)
def _elementwise(call: Call, input: Tensor) -> nn.Module:
    return Operation(call.name, {})


@reads("pow")
def _power(call: Call, input: Tensor, exponent: Any) -> nn.Module:
    require(input is call.x and isinstance(exponent, int | float), "Raise an activation to a fixed number.")
    return Operation("pow", {"exponent": exponent})


def _axes(dim: Any, x: Tensor) -> list[int]:
    axes = [axis % x.ndim for axis in ([dim] if isinstance(dim, int) else dim or [])]
    require(bool(axes) and 0 not in axes, "It mixes the samples of a batch. Reduce over other axes only.")
    return axes


@reads("var", "std")
def _spread(
    call: Call, input: Tensor, dim: Any = None, unbiased: bool = True, keepdim: bool = False, correction: Any = None
) -> nn.Module:
    correction = int(unbiased) if correction is None else correction
    return Operation(call.name, {"dim": _axes(dim, input), "correction": correction, "keepdim": keepdim})


@reads("amax")
def _maximum(call: Call, input: Tensor, dim: Any = None, keepdim: bool = False) -> nn.Module:
    return Operation("amax", {"dim": _axes(dim, input), "keepdim": keepdim})


@reads("norm", "linalg_vector_norm")
def _length(call: Call, input: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False, **others: Any) -> nn.Module:
    order = others.get("ord", 2 if p == "fro" else p)
    return Operation("norm", {"ord": order, "dim": _axes(dim, input), "keepdim": keepdim})


@reads("normalize")
def _unit_length(
    call: Call, input: Tensor, p: float = 2, dim: int = 1, eps: float = 1e-12, out: Any = None
) -> nn.Module:
    return Operation("normalize", {"p": p, "dim": _axes(dim, input)[0], "eps": eps})


@reads("matmul", "bmm", many_signals=True)
def _matrix_product(call: Call, input: Tensor, other: Tensor) -> nn.Module:
    require(len(call.signals) == 2, "For a product with fixed weights, use nn.Linear.")
    require(input.ndim == other.ndim > 2, KEEP_BATCH)
    return Operation("matmul", {})


@reads("scaled_dot_product_attention", many_signals=True)
def _attention(
    call: Call,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> nn.Module:
    require(query.ndim > 2, KEEP_BATCH)
    if attn_mask is not None and attn_mask.dtype == torch.bool:
        attn_mask = torch.where(attn_mask, 0, -torch.inf)
    operands = [query, key, value]
    if attn_mask is not None:  # A file holds only finite numbers.
        operands.append(attn_mask if len(call.signals) > 3 else attn_mask.clamp(min=torch.finfo(torch.float32).min))
    return Operation.of("attention", call, operands, is_causal=bool(is_causal), scale=scale, enable_gqa=enable_gqa)
