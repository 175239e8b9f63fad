"""Run the calibration images up to one node after another, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ..layers.activation import Rectifier
from ..network import graph
from ..network.graph import INPUT, Node
from ..neuron import Neurons

CACHE_BYTES = 2**30
RECENT = 3  # Activations kept although unused, as a shortcut may soon need them.


class Replay:
    """Gives any node's output [T, n, ...] for each chunk of images.

    The latest activations are cached while they fit in `CACHE_BYTES`, so that the next layer does not
    start from the images again. A node must not change once a later node has been asked for.
    """

    def __init__(self, chunks: Sequence[Tensor], start: Callable[[Tensor], Tensor]) -> None:
        self._chunks, self._start = chunks, start
        self._caches: list[dict[str, Tensor]] = [{} for _ in chunks]

    def outputs(self, nodes: Sequence[Node], name: str) -> Iterator[Tensor]:
        """The output of the node called `name`, chunk by chunk."""
        room = CACHE_BYTES
        for chunk, cache in zip(self._chunks, self._caches, strict=True):
            needed = {name}
            for node in reversed(nodes):
                if node.name in needed and node.name not in cache:
                    needed.update(node.inputs)
            values = {INPUT: self._start(chunk)} if INPUT in needed else {}
            kept = dict(list(cache.items())[-RECENT:])
            for node in (node for node in nodes if node.name in needed):
                if node.name in cache:
                    value = cache[node.name].to(chunk.dtype)
                else:
                    value = graph.apply(node.layer, *(values[source] for source in node.inputs))
                values[node.name] = value
                if isinstance(node.layer, Neurons | Rectifier):
                    kept[node.name] = value.to(torch.int8) if isinstance(node.layer, Neurons) else value
            room -= sum(value.nbytes for value in kept.values())
            cache.clear()
            cache.update(kept if room >= 0 else {})
            yield values[name]
