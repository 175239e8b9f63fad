"""From the outputs of the steps to what the ANN returned.

A function such as a last sigmoid belongs after the average over the steps, or the result would leave its range. As the
very last call it is noted in the `Readout`. With more layers after it, it and those are the network's head.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..layers.activation import RateActivation
from ..layers.kind import is_known, is_weighted
from ..layers.operations import Operation
from ..layers.shape import Pack
from ..neuron.base import SpikingLayer
from ..torch_utils.internals import is_traced
from .graph import Node

Readout = dict[str, Any]
"""As plain data: `outputs` lists each output's `last` function; `nesting` holds their indices."""

LAST_FUNCTIONS = ("softmax", "log_softmax", "sigmoid", "tanh")
_PACK = Pack()


class Outputs(dict[str, Any]):
    """A dict whose entries are also attributes and have positions, as those of a Hugging Face model's output are."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The network's output has no '{name}', only {', '.join(self)}.")
        return self[name]

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key) if isinstance(key, str) else self.to_tuple()[key]

    def to_tuple(self) -> tuple[Any, ...]:
        """The entries in order."""
        return tuple(self.values())


def logits_in(output: Any) -> Any:
    """A dict's "logits" or only entry, and any other output as it is."""
    if isinstance(output, Mapping) and ("logits" in output or len(output) == 1):
        return output["logits"] if "logits" in output else next(iter(output.values()))
    return output


def last_function(readout: Readout | None, last_layer: nn.Module) -> str:
    """Which of `LAST_FUNCTIONS` the output that `logits_in` picks has been through, after the mean or at each step."""
    if isinstance(last_layer, Operation | RateActivation) and last_layer.name in LAST_FUNCTIONS:
        return str(last_layer.name)
    lasts: Any = [(output["last"] or [""])[0] for output in readout["outputs"]] if readout else [""]
    return logits_in(unpack(readout, lasts, finish=False))


def gives_probabilities(readout: Readout | None, last_layer: nn.Module) -> bool:
    """Whether that is a softmax or a sigmoid."""
    return last_function(readout, last_layer) in ("softmax", "sigmoid")


def as_last_function(layer: nn.Module | None) -> list[Any] | None:
    """The layer as a `Readout` notes it, if it is one of `LAST_FUNCTIONS` that follows the mean over the steps."""
    if isinstance(layer, RateActivation) and layer.name in LAST_FUNCTIONS:
        return [layer.name, *layer.settings.values()]
    return None


def without_last_log_softmax(nodes: list[Node]) -> list[Node]:
    """One at each step moves all outputs alike, so it changes neither the class nor its probability."""
    last = nodes[-1].layer
    return nodes[:-1] if isinstance(last, Operation) and last.name == "log_softmax" else nodes


def is_function_of_each_step(layer: nn.Module) -> bool:
    """Whether it is one of `LAST_FUNCTIONS` that an imported module applies before the mean over the steps."""
    return isinstance(layer, Operation) and layer.name in LAST_FUNCTIONS


class Parts(NamedTuple):
    """The nodes that run at every step, and those that run once, on the mean of what the last of the others gives."""

    body: list[Node]
    head: list[Node]


def after_last_weights(nodes: Sequence[Node]) -> set[str]:
    """The nodes that are neither weights nor neurons, and that feed none."""
    feeding: set[str] = set()
    for node in reversed(nodes):
        fires = isinstance(node.layer, SpikingLayer)  # torch 2.6 cannot compile a named tuple's property.
        if node.name in feeding or fires or is_weighted(node.layer) or not is_known(node.layer):
            feeding.update((node.name, *node.inputs))
    return {node.name for node in nodes} - feeding


def split_head(nodes: list[Node]) -> Parts:
    """The head starts at the activations after the last weights. Step by step, its mean is the same."""
    if not any(isinstance(node.layer, RateActivation) for node in nodes):
        return Parts(nodes, [])
    late = after_last_weights(nodes)
    head: dict[str, Node] = {}
    for node in nodes:
        if node.name in late and (isinstance(node.layer, RateActivation) or any(name in head for name in node.inputs)):
            head[node.name] = node
    if not head:
        return Parts(nodes, [])
    read = dict.fromkeys(source for node in head.values() for source in node.inputs if source not in head)
    body = [node for node in nodes if node.name not in head]
    return Parts([*body, Node(":body", _PACK, tuple(read))], list(head.values()))


def run_head(parts: Parts, means: Sequence[Tensor]) -> Sequence[Tensor]:
    """The last node's outputs, from the body's averaged over the steps."""
    if not parts.head:
        return means
    values = {name: mean[None] for name, mean in zip(parts.body[-1].inputs, means, strict=True)}
    for node in parts.head:
        values[node.name] = node.run([values[source] for source in node.inputs], {})
    return [output[0] for output in as_outputs(values[node.name])]


def as_outputs(last: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """What the last node gave, as one tensor for each output."""
    return last if isinstance(last, tuple) else (last,)


def nesting_of(value: Any, leaf: Callable[[Any], int]) -> Any:
    """Tuples, lists and dicts as plain data, with `leaf` applied to what they hold."""
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        has_fields = type(value) is not dict and all(getattr(value, key, None) is value[key] for key in value)
        return {"fields" if has_fields else "dict": {key: nesting_of(item, leaf) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return {"list" if isinstance(value, list) else "tuple": [nesting_of(item, leaf) for item in value]}
    return None if value is None else leaf(value)


def unpack(readout: Readout | None, outputs: Sequence[Tensor], finish: bool) -> Any:
    """The outputs in the ANN's own nesting. With `finish`, they are means [N, ...] and get any last function."""
    if readout is None:
        return outputs[0]
    parts = list(outputs)
    for index, described in enumerate(readout["outputs"]):
        if finish and described["last"]:
            name, *arguments = described["last"]
            parts[index] = getattr(parts[index], name)(*arguments)
    return _nested(readout["nesting"], parts)


def _nested(nesting: Any, parts: list[Tensor]) -> Any:
    if not isinstance(nesting, dict):
        return None if nesting is None else parts[nesting]
    ((kind, items),) = nesting.items()
    if kind in ("dict", "fields"):
        named = {key: _nested(item, parts) for key, item in items.items()}
        return Outputs(named) if kind == "fields" and not is_traced() else named  # Tracers know only plain dicts.
    values = [_nested(item, parts) for item in items]
    return values if kind == "list" else tuple(values)
