"""Recognise an ANN's operations. Each family registers a reader for the functions and modules it stands for."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from torch import Tensor, nn

from ..checks import UnsupportedError
from .symbolic import plain

SUPPORTED = "It is not among the operations in docs/conversion.md. Rewrite it with those, or move it out of the model."
KEEP_BATCH = "It moves or mixes the batch axis. Keep that first, as in x.view(x.size(0), -1)."

Reader = TypeVar("Reader", bound=Callable[..., "nn.Module | None"])


class _Entry(NamedTuple):
    read: Callable[..., nn.Module | None]
    many_signals: bool
    follows_sizes: bool


_READERS: dict[str | type[nn.Module], _Entry] = {}


class Call(NamedTuple):
    """One operation as it ran on an example. `signals` are the arguments that depend on the image."""

    name: str
    signals: list[Tensor]
    result: Tensor
    sizes: tuple[int, ...] = ()  # The first signal's, as symbolic numbers.
    part: int = 0  # Which of several results this is.

    @property
    def x(self) -> Tensor:
        """The first signal."""
        return self.signals[0]


def reads(
    *operations: str | type[nn.Module], many_signals: bool = False, follows_sizes: bool = False
) -> Callable[[Reader], Reader]:
    """Register a reader, which gives the layer for an operation, or None if that changes nothing.

    It receives the `Call`, and then the module, or else the arguments of the function or method. With
    `follows_sizes`, numbers that the model computed from sizes arrive as symbolic ones. A layer that has any of those
    among its options then follows the input's size.
    """

    def register(reader: Reader) -> Reader:
        _READERS.update(dict.fromkeys(operations, _Entry(reader, many_signals, follows_sizes)))
        return reader

    return register


def require(condition: bool, hint: str) -> None:
    """Refuse the operation being read, unless the condition holds."""
    if not condition:
        raise UnsupportedError(hint)


def require_batch(x: Tensor, spatial_dims: int) -> None:
    """Refuse input without exactly one batch axis, which the steps are folded into."""
    expected = ("[N, features]", "[N, C, L]", "[N, C, H, W]", "[N, C, D, H, W]")[spatial_dims]
    require(x.ndim == spatial_dims + 2, f"Its input is {list(x.shape)}; reshape it to {expected} first.")


def require_batch_first(call: Call) -> None:
    """Refuse an operation that moved the batch axis."""
    require(call.result.shape[:1] == call.x.shape[:1], KEEP_BATCH)


def plain_name(function: str) -> str:
    """A function's name without the marks of an operator or of working in place: `__iadd__` and `add_` are `add`."""
    name = function.strip("_")
    return {"iadd": "add", "radd": "add", "isub": "sub", "imul": "mul", "rmul": "mul"}.get(name, name).replace(
        "truediv", "div"
    )


def read_function(call: Call, args: tuple[Any, ...], kwargs: dict[str, Any]) -> nn.Module | None:
    """The layer for a function or method."""
    require(call.name in _READERS, SUPPORTED)
    entry = _READERS[call.name]
    require(entry.many_signals or len(call.signals) == 1, SUPPORTED)
    if not entry.follows_sizes:
        args, kwargs = plain((args, kwargs))
    return entry.read(call, *args, **kwargs)


def has_reader(module: nn.Module) -> bool:
    """Whether one of torch's modules is read whole. Any other is read through the functions that it calls."""
    return not _READERS.keys().isdisjoint(type(module).__mro__)


def read_module(call: Call, module: nn.Module) -> nn.Module | None:
    """The layer for a module that `has_reader`."""
    return next(_READERS[each] for each in type(module).__mro__ if each in _READERS).read(call, module)


@reads(nn.RNNBase, nn.RNNCellBase)
def _recurrence(call: Call, *args: Any, **kwargs: Any) -> nn.Module:
    raise UnsupportedError(
        "torch's recurrent layers have no spiking form. Use convolutions, or import a module of recurrent neurons."
    )


@reads("multi_head_attention_forward", "einsum", many_signals=True)
def _other_attention(call: Call, *args: Any, **kwargs: Any) -> nn.Module:
    raise UnsupportedError(
        "Attention is supported if it is written with matmul, scaled_dot_product_attention, or "
        "nn.MultiheadAttention(batch_first=True). For fixed weights, use nn.Linear."
    )
