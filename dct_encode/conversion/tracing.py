"""Read an ANN's graph from one run, and check the reading against the ANN."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor, nn

from ..layers import is_weighted
from ..layers.activation import OutputActivation
from ..layers.on_rates import RateActivation
from ..layers.shape import Pack
from ..network import graph
from ..network.graph import Node
from ..network.readout import LAST_FUNCTIONS, Readout, leaves, nesting_of, unpack
from .recorder import Recorder

# Loose enough for TF32 convolutions; a misread graph is off by far more.
TOLERANCE = 1e-2
ONLY_LAST = "It may only come last. Convert the model without it, and apply softmax to the network's logits."


class Traced(NamedTuple):
    """An ANN's nodes, and what follows the average over the steps."""

    nodes: list[Node]
    log_softmax: bool
    readout: Readout | None


def trace(ann: nn.Module, example: Tensor) -> Traced:
    """The ANN as nodes with copies of its weights. `ann` must be in eval mode, and `example` hold several samples."""
    recorder = Recorder()
    returned = recorder.run(ann, example.clone())
    by_name = {node.name: node for node in recorder.nodes}
    results: list[str] = []
    outputs: list[dict[str, Any]] = []

    def note(value: Any) -> int:
        name = recorder.name_of(value)
        if name is None:
            raise ValueError(
                f"The model must return tensors that follow from its input, alone or in tuples, lists or dicts, but "
                f"returns {value!r:.60}. Wrap it in a module that picks them out."
            )
        last = _last_function(by_name[name].layer) if name in by_name else None
        results.append(by_name[name].inputs[0] if last else name)
        outputs.append({"shape": list(value.shape[1:]), "last": last})
        return len(results) - 1

    readout = {"nesting": nesting_of(returned, note), "outputs": outputs}
    nodes = graph.needed_for(recorder.nodes, {*results, *recorder.escapes})
    blockers = recorder.blockers | {
        name: (recorder.places[name], ONLY_LAST) for name, layer, _ in nodes if isinstance(layer, OutputActivation)
    }
    if found := [blockers[node.name] for node in nodes if node.name in blockers]:
        raise ValueError(_refusal(found))
    if not any(is_weighted(node.layer) for node in nodes):
        raise ValueError(f"{type(ann).__name__} has no convolution or linear layer, so there is nothing to convert.")
    if len(results) > 1:
        nodes.append(Node(":outputs", Pack(), tuple(results)))
    _check_reading(ann, nodes, readout, example[1:])  # Another batch size, which the graph must not depend on.
    plain = readout["nesting"] == 0 and outputs[0]["last"] in (None, ["log_softmax", 1])
    return Traced(nodes, plain and bool(outputs[0]["last"]), None if plain else readout)


def _last_function(layer: nn.Module) -> list[Any] | None:
    if isinstance(layer, OutputActivation):
        return [layer.name, layer.dim]
    return [layer.name] if isinstance(layer, RateActivation) and layer.name in LAST_FUNCTIONS else None


def _refusal(blockers: list[tuple[str, str]]) -> str:
    """Every operation that is in the way, grouped by its hint."""
    places: dict[str, list[str]] = {}
    for place, hint in blockers:
        places.setdefault(hint, []).append(place)
    return "\n".join(f"Cannot convert {', '.join(names)}. {hint}" for hint, names in places.items())


def _check_reading(ann: nn.Module, nodes: list[Node], readout: Readout, example: Tensor) -> None:
    expected = leaves(ann(example.clone()))
    try:
        found = leaves(unpack(readout, graph.run(nodes, example[None])[0], finish=True))
    except RuntimeError:
        found = []
    if [each.shape for each in found] != [each.shape for each in expected] or any(
        (ours - theirs).abs().max() > TOLERANCE * theirs.abs().max()
        for ours, theirs in zip(found, expected, strict=True)
    ):
        raise ValueError(
            f"The traced graph of {type(ann).__name__} does not give the model's own output. Remove its forward "
            "hooks and randomness, anything that mixes samples, and any in-place change of a view of a tensor."
        )
