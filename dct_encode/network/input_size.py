"""The size that a network was converted for, and which other sizes it takes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from ..layers.symbolic import substitute
from . import graph
from .graph import Node


class InputSize(NamedTuple):
    """What conversion found out about the ANN."""

    shape: Sequence[int]  # Of one calibration image.
    fixed: bool = False  # At other sizes the ANN does something that the network does not follow.
    conditions: Sequence[Any] = ()  # On the sizes of nodes. The ANN tested them, and may branch where they fail.


class SizeError(ValueError, RuntimeError):
    """Input of another size. It is a RuntimeError too, as torch's own error for a wrong shape is."""

    @classmethod
    def of(cls, size: InputSize, shape: Sequence[int], reason: str) -> "SizeError":
        """The error for a batch of this shape."""
        return cls(
            f"This network was converted for input of shape {list(size.shape)}, and cannot take {list(shape[1:])}: "
            f"{reason}. Resize the input, or convert the ANN on input of this size."
        )


def require_size(size: InputSize, shape: Sequence[int], nodes: Sequence[Node], spikes: Tensor) -> None:
    """Refuse a batch of another size, with these spikes [T, N, ...], if the network would not follow the ANN."""
    if size.fixed:
        raise SizeError.of(size, shape, "the ANN uses its input's size in a way that conversion could not follow")
    if size.conditions:
        with explained(size, shape):
            holds = conditions_hold(size.conditions, graph.shapes_in(nodes, spikes))
        if not holds:
            raise SizeError.of(size, shape, "the ANN tests its input's size, and this one fails that test")


def conditions_hold(conditions: Sequence[Any], shapes: dict[str, Any]) -> bool:
    """Whether they all do, for nodes with these shapes."""
    return all(substitute(conditions, lambda name, axis: shapes[name][axis]))


@contextmanager
def explained(size: InputSize, shape: Sequence[int]) -> Iterator[None]:
    """Turn a layer's error for a batch of another size into one that names both sizes."""
    try:
        yield
    except (RuntimeError, IndexError, ZeroDivisionError) as error:
        if isinstance(error, SizeError) or "memory" in str(error):
            raise
        raise SizeError.of(size, shape, f"a layer does not fit ({error})") from error
