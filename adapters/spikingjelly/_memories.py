"""SpikingJelly's functional forward and its checkpointing see only the state that a layer registers as a memory."""

from __future__ import annotations

from typing import Any

from spikingjelly.activation_based import base
from torch import Tensor


class Remembers(base.MemoryModule):
    """Registers the attributes in `memory_names`, also where an earlier release pickled them as plain ones."""

    memory_names: tuple[str, ...] = ()

    def register_memories(self) -> None:
        for name in self.memory_names:
            if name not in dict(base.MemoryModule.named_memories(self)):
                value = self.__dict__.pop(name, None)
                self.register_memory(name, None)
                setattr(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.register_memories()


def call_on_states(node: Any, inputs: tuple[Tensor, ...], states: tuple[Any, ...]) -> tuple[Any, Any]:
    """A `functional_forward` that calls the node. The inherited one would skip its `forward` and its hooks."""
    own_states = base.extract_memories(node)
    base.load_memories(node, list(states))
    try:
        return (node(*inputs),), tuple(base.extract_memories(node))
    finally:
        base.load_memories(node, own_states)
