"""Numbers that remember how a model computed them from tensor sizes, and those computations as plain data.

An expression is a number, `{"size_of": [tensor, axis]}`, or `{"op": name, "of": [operands]}`.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

Expression = Any

_ARITHMETIC = ("add", "sub", "mul", "floordiv", "truediv", "mod")
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_ROUNDINGS: dict[str, Callable[..., Any]] = {
    "ceil": math.ceil,
    "floor": math.floor,
    "trunc": math.trunc,
    "round": round,
}
OPERATIONS = {name: getattr(operator, name) for name in (*_ARITHMETIC, *_COMPARISONS, "neg", "abs")} | _ROUNDINGS
OPERATIONS["sqrt"] = math.sqrt


@dataclass
class SizeLog:
    """What a model did with its sizes in one run, apart from computing with them."""

    active: bool = True  # Off while torch or this library looks at them.
    conditions: list[Expression] = field(default_factory=list)  # They held, and may have steered the model.
    cast: list[Any] = field(default_factory=list)  # `int` gave a plain number for these.


class Symbolic:
    """A real int or float, with the expression that gave it."""

    expression: Expression
    log: SizeLog

    def __bool__(self) -> bool:
        return self != 0

    def __int__(self) -> int:
        whole = _applied("trunc", self) if isinstance(self, float) else self
        if self.log.active:
            self.log.cast.append(whole)
        return plain(whole)

    def __hash__(self) -> int:
        return hash(plain(self))

    def __pow__(self, exponent: Any) -> Any:
        if exponent == 2:
            return _applied("mul", self, self)
        return _applied("sqrt", self) if exponent == 0.5 else plain(self) ** exponent

    def __divmod__(self, other: Any) -> Any:
        return _applied("floordiv", self, other), _applied("mod", self, other)

    def __round__(self, digits: int | None = None) -> Any:
        return _applied("round", self) if digits is None else round(plain(self), digits)


class SymbolicInt(Symbolic, int):  # type: ignore[misc]
    pass


class SymbolicFloat(Symbolic, float):  # type: ignore[misc]
    pass


def symbolic(value: float, expression: Expression, log: SizeLog) -> Any:
    """The value, remembering the expression."""
    number = (SymbolicInt if isinstance(value, int) else SymbolicFloat)(value)
    number.expression = expression
    number.log = log
    return number


def plain(value: Any) -> Any:
    """The value with ordinary numbers, also inside tuples, lists, dicts and slices."""
    return map_leaves(value, _plain_number)


def expressions(value: Any) -> Any:
    """The value with each symbolic number replaced by its expression."""
    return map_leaves(value, lambda leaf: leaf.expression if isinstance(leaf, Symbolic) else leaf)


def substitute(value: Any, size: Callable[[Any, int], Expression]) -> Any:
    """Put `size(tensor, axis)` for each size in the expressions in a value, and compute all that is then known."""
    if isinstance(value, tuple | list):
        return tuple(substitute(item, size) for item in value)
    if not isinstance(value, dict):
        return value
    if value.keys() == {"size_of"}:
        return size(*value["size_of"])
    parts = {key: substitute(item, size) for key, item in value.items()}
    if parts.keys() == {"op", "of"} and not any(isinstance(operand, dict) for operand in parts["of"]):
        return OPERATIONS[parts["op"]](*parts["of"])
    return parts


def sizes_in(value: Any) -> list[tuple[Any, int]]:
    """The tensor and axis of each size that the expressions in a value read."""
    found: list[tuple[Any, int]] = []

    def note(tensor: Any, axis: int) -> Expression:
        found.append((tensor, axis))
        return {"size_of": (tensor, axis)}

    substitute(value, note)
    return found


def map_leaves(value: Any, change: Callable[[Any], Any]) -> Any:
    """Apply `change` to all that is inside tuples, lists, dicts and slices."""
    if isinstance(value, tuple | list):
        items = [map_leaves(item, change) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, dict):
        return {key: map_leaves(item, change) for key, item in value.items()}
    if isinstance(value, slice):
        return slice(*map_leaves((value.start, value.stop, value.step), change))
    return change(value)


def _plain_number(value: Any) -> Any:
    if isinstance(value, SymbolicInt):
        return int.__add__(value, 0)
    return float.__add__(value, 0.0) if isinstance(value, SymbolicFloat) else value


def _applied(name: str, *operands: Any) -> Any:
    if not all(isinstance(operand, int | float) for operand in operands):
        return NotImplemented
    log = next(operand.log for operand in operands if isinstance(operand, Symbolic))
    result = OPERATIONS[name](*plain(operands))
    expression = {"op": name, "of": expressions(operands)}
    if name not in _COMPARISONS:
        return symbolic(result, expression, log)
    if log.active:
        log.conditions.append({"op": "eq", "of": (expression, result)})
    return result


def _define(name: str) -> None:
    setattr(Symbolic, f"__{name}__", lambda *operands: _applied(name, *operands))
    if name in _ARITHMETIC:
        setattr(Symbolic, f"__r{name}__", lambda self, other: _applied(name, other, self))


for _name in OPERATIONS.keys() - {"round", "sqrt"}:
    _define(_name)
