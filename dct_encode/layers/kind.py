"""What the library asks about a layer. The layer's own `forward` runs it."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..kernels.events import Window
from ..support.modules import current_value

KINDS: dict[str, Kind] = {}
"""Every kind, under its name in a saved file."""


class Kind:
    """One type of layer. The defaults suit a linear layer without weights that no scale is known to pass.

    `options` are the attributes that its constructor takes, and `tensors` those in its `state_dict`.
    """

    weighted = False
    tensors: tuple[str, ...] = ()

    def __init__(self, layer_type: type[nn.Module], *options: str, name: str | None = None) -> None:
        self.layer_type = layer_type
        self.options = options
        self.name = name or layer_type.__name__

    def covers(self, layer: nn.Module) -> bool:
        """Whether the layer is of this kind."""
        return isinstance(layer, self.layer_type)

    # Folding

    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        """Whether scaling the input, by one factor or one per channel, scales the output alike."""
        return False

    def takes_scale(self, layer: Any, scale: Tensor) -> bool:
        """Whether the layer's weights can take over a scale of its input."""
        return False

    def absorb_after(self, layer: Any, scale: Tensor, shift: Tensor) -> bool:
        """Take over a scale and shift of the output, if that is possible."""
        return False

    def needs_units(self, layer: Any) -> bool:
        """Whether it matters that the input is in the ANN's units, and not just in proportion to them."""
        return False

    # Saving

    def describe(self, layer: Any) -> dict[str, Any] | None:
        """The options to save, or None for a subclass, which `build` would not bring back."""
        if parametrize.type_before_parametrizations(layer) is not self.layer_type:
            return None
        return {name: getattr(layer, name) for name in self.options}

    def saved_tensors(self, layer: Any) -> dict[str, Tensor]:
        """The `tensors` as they take effect, with any pruning mask or parametrisation applied."""
        values = {name: current_value(layer, name) for name in self.tensors}
        return {name: value.detach() for name, value in values.items() if isinstance(value, Tensor)}

    def build(self, options: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
        """The layer that `describe` described, ready to load its tensors."""
        return self.layer_type(**tensors | options)

    # Costing

    def operations(self, layer: Any, output: Tensor) -> int:
        """The ANN's multiply-accumulates for one sample's output."""
        return 0

    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor | None:
        """How many spikes reach each output, from how many reach each input [N, ...]; None if they turn analog."""
        return layer(*counts)

    def multiplications(self, layer: Any, output: Tensor) -> int:
        """What a layer without weights computes in each step of one sample, other than by adding spikes."""
        return 0

    # Merging into kernels

    def tile_side(self, layer: Any) -> int | None:
        """The side of the squares that the layer averages, if that is all it does and they tile the image."""
        return None

    def window(self, layer: Any) -> Window | None:
        """How the layer's weights move over its input, if the event-driven kernels cover it."""
        return None


_UNKNOWN = Kind(nn.Module)


def register(*kinds: Kind) -> None:
    """Make kinds known to conversion, storage and analysis."""
    KINDS.update({kind.name: kind for kind in kinds})


def kind_of(layer: nn.Module) -> Kind:
    """The layer's kind. One that a user put in gets the defaults, and cannot be saved."""
    likely = KINDS.get(type(layer).__name__)
    if likely and likely.covers(layer):
        return likely
    return next((kind for kind in KINDS.values() if kind.covers(layer)), _UNKNOWN)


def is_known(layer: nn.Module) -> bool:
    """Whether the layer is of a registered kind."""
    return kind_of(layer) is not _UNKNOWN


def is_weighted(layer: nn.Module) -> bool:
    """Whether the layer is a convolution or a linear layer."""
    return kind_of(layer).weighted
