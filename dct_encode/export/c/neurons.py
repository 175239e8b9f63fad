"""The call and the tables for a layer of neurons in `runtime/layers.c`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from ...neuron.general_step import LEAK_STEPS, RESET_RULES
from ...neuron.signed import IntegerSignedIF

HOW = {"nothing": "NOTHING", "subtract": "SUBTRACT", "zero": "TO_ZERO"}
WHEN = {"before leak": "BEFORE_LEAK", "after charge": "AFTER_CHARGE", "at once": "AT_ONCE"}
ROWS = ("threshold", "initial", "leak", "decay", "feedback", "recurrent_scale", "recurrent_bias")


class NeuronsInC(NamedTuple):
    """The function that runs them, the fields of their `Neurons`, and the values in one neuron's state."""

    function: str
    fields: list[Any]
    state_size: int


def neurons_in_c(layer: Any, row: Callable[[str, Any], str], table: Callable[[str, Any], str]) -> NeuronsInC:
    """`row` defines a value for each channel under a title, `table` defines bytes, and both return the name."""
    if isinstance(layer, IntegerSignedIF):
        names = [row(title, getattr(layer, title)) if title in ROWS[:2] else "NULL" for title in ROWS]
        return NeuronsInC("fire_signed", ["NOTHING", "AT_ONCE", "SPIKE", 0, 1, 0, *names, "NULL"], 0)
    how, when = RESET_RULES[layer.reset_rule]
    output = "POTENTIAL" if layer.emits_membrane else "DELAYED_SPIKE" if layer.delay else "SPIKE"
    is_plain = (layer.reset_rule, output) == ("subtract", "SPIKE") and layer.leak is None and not layer.limit
    rows = {title: getattr(layer, title) for title in ROWS}
    if layer.leak is None and not is_plain:
        rows["leak"] = torch.tensor(LEAK_STEPS)
    fields = [
        *("HOLD" if layer.reset_rule == "hold" else HOW[how], WHEN[when], output, int(layer.is_alpha)),
        *(1 if layer.gain is None else int(layer.gain), layer.limit or "INT32_MAX"),
        *("NULL" if values is None else row(title, values) for title, values in rows.items()),
        "NULL" if layer.recurrent_weight is None else table("recurrent", layer.recurrent_weight.T),
    ]
    return NeuronsInC("fire_if" if is_plain else "fire_lif", fields, 1 if layer.decay is None else 3)
