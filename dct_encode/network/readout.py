"""From the last node's output to what the ANN returned."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

Readout = dict[str, Any]
"""As plain data: `outputs` lists each output's `shape` and `last` function; `nesting` holds their indices."""

LAST_FUNCTIONS = ("softmax", "log_softmax", "sigmoid", "tanh")


def nesting_of(value: Any, leaf: Callable[[Any], int]) -> Any:
    """Tuples, lists and dicts as plain data, with `leaf` applied to what they hold."""
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: nesting_of(item, leaf) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return {"list" if isinstance(value, list) else "tuple": [nesting_of(item, leaf) for item in value]}
    return None if value is None else leaf(value)


def leaves(value: Any) -> list[Tensor]:
    """The tensors in tuples, lists and dicts."""
    found: list[Tensor] = []
    nesting_of(value, lambda tensor: found.append(tensor) or 0)  # type: ignore[func-returns-value]
    return found


def unpack(readout: Readout | None, output: Tensor, finish: bool) -> Any:
    """The outputs in the ANN's own nesting. With `finish`, `output` is the mean [N, ...] and gets any last function."""
    if readout is None:
        return output
    parts = [output]
    if len(readout["outputs"]) > 1:
        shapes = [each["shape"] for each in readout["outputs"]]
        sizes = [math.prod(shape) for shape in shapes]
        if sum(sizes) != output.shape[-1]:
            raise ValueError("A network with several outputs takes only images of the size that it was converted for.")
        parts = [
            part.reshape(*part.shape[:-1], *shape) for part, shape in zip(output.split(sizes, -1), shapes, strict=True)
        ]
    for index, (name, *arguments) in enumerate(each["last"] or [None] for each in readout["outputs"]):
        if finish and name in LAST_FUNCTIONS:
            parts[index] = getattr(parts[index], name)(*arguments)
    return _nested(readout["nesting"], parts)


def _nested(nesting: Any, parts: list[Tensor]) -> Any:
    if not isinstance(nesting, dict):
        return None if nesting is None else parts[nesting]
    ((kind, items),) = nesting.items()
    if kind == "dict":
        return {key: _nested(item, parts) for key, item in items.items()}
    values = [_nested(item, parts) for item in items]
    return values if kind == "list" else tuple(values)
