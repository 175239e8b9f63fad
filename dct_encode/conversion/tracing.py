"""Read an ANN's graph from one run, and check the reading against the ANN."""

from __future__ import annotations

from torch import Tensor, nn

from ..layers import is_weighted
from ..network import graph
from ..network.graph import Node
from .recorder import Recorder

# Loose enough for TF32 convolutions; a misread graph is off by far more.
TOLERANCE = 1e-2


def trace(ann: nn.Module, example: Tensor) -> list[Node]:
    """The ANN as nodes with copies of its weights. `ann` must be in eval mode, and `example` hold several samples."""
    recorder = Recorder()
    output = recorder.run(ann, example.clone())
    result = recorder.name_of(output)
    if result is None:
        raise ValueError("The model must return one tensor of logits. Wrap it in a module that picks them out.")
    nodes = graph.needed_for(recorder.nodes, {result, *recorder.escapes})
    if blockers := [recorder.blockers[node.name] for node in nodes if node.name in recorder.blockers]:
        raise ValueError(_refusal(blockers))
    if not any(is_weighted(node.layer) for node in nodes):
        raise ValueError(f"{type(ann).__name__} has no convolution or linear layer, so there is nothing to convert.")
    for node in nodes[:-1]:
        if isinstance(node.layer, nn.LogSoftmax):
            raise ValueError(f"Cannot convert '{node.name}' (log_softmax). It may only be the model's last operation.")
    _check_reading(ann, nodes, example[1:])  # Another batch size, which the graph must not depend on.
    return nodes


def _refusal(blockers: list[tuple[str, str]]) -> str:
    """Every operation that is in the way, grouped by the way out."""
    places: dict[str, list[str]] = {}
    for place, way_out in blockers:
        places.setdefault(way_out, []).append(place)
    return "\n".join(f"Cannot convert {', '.join(names)}. {way_out}" for way_out, names in places.items())


def _check_reading(ann: nn.Module, nodes: list[Node], example: Tensor) -> None:
    expected = ann(example.clone())
    try:
        found = graph.run(nodes, example[None], {})[0][0]
    except RuntimeError:
        found = example.new_empty(0)
    if found.shape != expected.shape or (found - expected).abs().max() > TOLERANCE * expected.abs().max():
        raise ValueError(
            f"The traced graph of {type(ann).__name__} does not give the model's own output. Remove its forward "
            "hooks and randomness, anything that mixes samples, and any in-place change of a view of a tensor."
        )
