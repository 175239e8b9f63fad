"""Run the calibration images up to one node after another, in bounded memory and in time that grows with the depth."""

import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..layers.activation import ClippedReLU, RateActivation
from ..layers.kind import is_weighted
from ..network import graph
from ..network.graph import INPUT, Node
from ..neuron.base import Neuron

CACHE_BYTES = 2**26  # A kept output that is larger goes to a temporary file.
ACCELERATOR_BYTES = 2**30  # On an accelerator, this much of it stays there.


class ActivationCache:
    """Gives any node's output [T, n, ...] for each chunk of images.

    It keeps the outputs of activations, and those that cost a weighted layer and have several readers, for as long
    as a later node may need them. Everything else is a layer or two away from those, and is computed again.
    """

    def __init__(self, chunks: Sequence[Tensor], start: Callable[[Tensor], Tensor], shared: set[str]) -> None:
        self._chunks = chunks
        self._start = start
        self._shared = shared
        self._kept: dict[str, _Store] = {}

    def outputs(self, nodes: Sequence[Node], name: str) -> Iterator[Tensor]:
        """The output of the node called `name`, chunk by chunk. A node must not change once it has been run."""
        sources, to_run = self._plan(nodes, {name})
        stores: dict[str, _Store] = {}
        costly: set[str] = set()
        for node in to_run:
            if is_weighted(node.layer) or not costly.isdisjoint(node.inputs):
                costly.add(node.name)
            if isinstance(node.layer, Neuron | ClippedReLU | RateActivation) or node.name in costly & self._shared:
                costly.discard(node.name)
                signs = node.layer.polarities if isinstance(node.layer, Neuron) else ()
                stores[node.name] = _Store(signs)
        for index, chunk in enumerate(self._chunks):
            values = {each: self._start(chunk) if each == INPUT else self._kept[each].get(index) for each in sources}
            for node in to_run:
                inputs = [values[source] for source in node.inputs]
                values[node.name] = graph.run_alone(node, inputs)
                if node.name in stores:
                    stores[node.name].add(values[node.name])
            yield values[name]
        self._kept |= stores

    def keep_only(self, nodes: Sequence[Node], names: set[str]) -> None:
        """Forget what these nodes do not need."""
        sources, _ = self._plan(nodes, names)
        self._kept = {name: store for name, store in self._kept.items() if name in sources}

    def _plan(self, nodes: Sequence[Node], names: set[str]) -> tuple[set[str], list[Node]]:
        to_run = graph.needed_for([node for node in nodes if node.name not in self._kept], names)
        read = names.union(*(node.inputs for node in to_run))
        return {name for name in read if name == INPUT or name in self._kept}, to_run


class _Store:
    """One node's output for each chunk. Spikes take one bit for each of their `signs`."""

    def __init__(self, signs: tuple[int, ...]) -> None:
        self._signs = signs
        self._on_device: list[tuple[Tensor, torch.dtype]] = []  # The first chunks, with spikes as bytes.
        self._room = ACCELERATOR_BYTES
        self._offsets = [0]
        self._layouts: list[tuple[Tensor, torch.device]] = []  # A meta tensor has the shape, strides and dtype.
        self._file = tempfile.SpooledTemporaryFile(CACHE_BYTES + 1)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, value: Tensor) -> None:
        self._room -= value.numel() if self._signs else value.nbytes
        if not value.is_cpu and self._room >= 0:
            self._on_device.append((value.to(torch.int8) if self._signs else value, value.dtype))
            return
        like = torch.empty_like(value, device="meta")
        flat = _in_memory_order(value, like).reshape(-1).numpy(force=True)
        data = np.concatenate([np.packbits(flat == sign) for sign in self._signs]) if self._signs else flat
        self._offsets.append(self._offsets[-1] + self._file.write(data.data.cast("B")))
        self._layouts.append((like, value.device))

    def get(self, index: int) -> Tensor:
        if index < len(self._on_device):
            value, dtype = self._on_device[index]
            return value.to(dtype)
        index -= len(self._on_device)
        like, device = self._layouts[index]
        self._file.seek(self._offsets[index])
        data = self._file.read(self._offsets[index + 1] - self._offsets[index])
        if self._signs:
            planes = np.frombuffer(data, np.uint8).reshape(len(self._signs), -1)
            bits = np.unpackbits(planes, axis=1, count=like.numel()).view(np.int8)
            flat = torch.from_numpy(bits[0] - bits[1] if len(bits) > 1 else bits[0])
        else:
            flat = torch.frombuffer(bytearray(data), dtype=like.dtype)
        return flat.to(device, like.dtype).as_strided(like.shape, like.stride())


def _in_memory_order(value: Tensor, like: Tensor) -> Tensor:
    return value.permute(sorted(range(like.ndim), key=like.stride, reverse=True))
