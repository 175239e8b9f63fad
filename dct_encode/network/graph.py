"""A network as a list of nodes in running order; the last node is the output."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..neuron.temporal import State, Temporal, each_step, resume
from ..support.modes import is_exported, is_transformed

INPUT = "input"


class Stage:
    """Stands for one or more layers during a call, and keeps their states under their own names."""

    def run(self, x: Any, states: dict[str, State]) -> Any:
        """The last layer's output."""
        raise NotImplementedError


class Node(NamedTuple):
    """A layer, and the names of the nodes that feed it."""

    name: str
    layer: Any  # A module or, while the network runs, a `Stage`.
    inputs: tuple[str, ...]


def needed_for(nodes: Sequence[Node], names: set[str]) -> list[Node]:
    """The named nodes, and all that they depend on."""
    needed = set(names)
    for node in reversed(nodes):
        if node.name in needed:
            needed.update(node.inputs)
    return [node for node in nodes if node.name in needed]


def apply(layer: nn.Module, *inputs: Tensor) -> Tensor:
    """Run any layer on [T, N, ...] inputs, from rest."""
    return layer(_one_or_all(inputs)) if isinstance(layer, Temporal) else each_step(layer, *inputs)


def walk(nodes: Sequence[Node], x: Tensor, states: dict[str, State]) -> Iterator[tuple[Node, Tensor]]:
    """Run [T, N, ...] through the nodes, yielding each one's output and advancing `states`."""
    last_reader = {source: node.name for node in nodes for source in node.inputs}
    values = {INPUT: x}
    for node in nodes:
        inputs = [values[source] for source in node.inputs]
        if isinstance(node.layer, Stage):
            values[node.name] = node.layer.run(inputs[0], states)
        elif isinstance(node.layer, Temporal):
            values[node.name], states[node.name] = resume(node.layer, _one_or_all(inputs), states.get(node.name, ()))
        else:
            values[node.name] = each_step(node.layer, *inputs)
        for source in node.inputs:
            if last_reader[source] == node.name:
                values.pop(source, None)
        yield node, values[node.name]


def run(nodes: Sequence[Node], x: Tensor, states: dict[str, State]) -> tuple[Tensor, dict[str, State]]:
    """The last node's output, and the states from which later steps go on."""
    states = dict(states)
    for _, output in walk(nodes, x, states):
        x = output
    return x, states


def as_input(spikes: Tensor, dtype: torch.dtype) -> Tensor:
    """Spikes [T, N, ...] in the network's dtype. Images go channels last, where convolutions are faster."""
    if spikes.ndim != 5 or is_transformed() or is_exported():
        return spikes.to(dtype)
    return spikes.flatten(0, 1).to(dtype, memory_format=torch.channels_last).unflatten(0, spikes.shape[:2])


def _one_or_all(inputs: Sequence[Tensor]) -> Tensor | tuple[Tensor, ...]:
    return inputs[0] if len(inputs) == 1 else tuple(inputs)
