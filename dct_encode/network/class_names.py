"""Notice when a network's class names no longer belong to its last layer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import nn


class NamedLayer(NamedTuple):
    """The last layer when the names were set, and how many outputs it had then, if that can be told."""

    layer: nn.Module
    outputs: int | None

    @classmethod
    def of(cls, layer: nn.Module) -> NamedLayer:
        """The layer as it is now."""
        return cls(layer, layer.weight.shape[0] if isinstance(layer, nn.Linear) else None)


def still_fit(names: Sequence[str], named: NamedLayer | None, last: nn.Module) -> bool:
    """Whether the names are those of the last layer's outputs."""
    now = NamedLayer.of(last)
    if now.outputs not in (None, len(names)):
        return False
    # Pickles of 0.2.0 do not know the layer, and in those of 0.3.0 the names may have been set before it.
    return named in (None, now) or (named is not None and named.outputs != len(names) == now.outputs)
