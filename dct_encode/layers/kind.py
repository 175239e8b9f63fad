"""What the library asks about a layer. The layer's own `forward` runs it."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..neuron.base import MIN_THRESHOLD, NEURON_KINDS, Neuron
from ..torch_utils.internals import current_value

KINDS: dict[str, "Kind"] = {}
"""Every kind but the neurons, under its name in a saved file."""


class Kind:
    """One type of layer. The defaults suit a linear layer without weights that no scale is known to pass.

    Args:
        layer_type: Its class, whose name is also the kind's name in a saved file.
        options: The attributes that its constructor takes.
        tensors: Those in its `state_dict`.
        inputs: How many it takes; None for any number.
        linear: Any scale of its input scales its output alike.
        in_units: It matters that the input is in the ANN's units, and not just in proportion to them.
        analog: It makes analog values of spikes.
    """

    weighted = False
    takes_integers = False  # As its tensors, in a quantised network.

    def __init__(
        self,
        layer_type: type[nn.Module],
        *options: str,
        tensors: tuple[str, ...] = (),
        inputs: int | None = 1,
        linear: bool = False,
        in_units: bool = False,
        analog: bool = False,
    ) -> None:
        self.layer_type = layer_type
        self.name = layer_type.__name__
        self.options = options
        self.tensors = tensors
        self.inputs = inputs
        self.linear = linear
        self.in_units = in_units
        self.analog = analog

    def covers(self, layer: nn.Module) -> bool:
        """Whether the layer is of this kind."""
        return isinstance(layer, self.layer_type)

    def input_count(self, layer: Any) -> int | None:
        """How many inputs the layer takes; None for any number."""
        return self.inputs

    # Folding

    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        """Whether scaling the input, by one factor or one per channel, scales the output alike."""
        return self.linear

    def takes_scale(self, layer: Any, scale: Tensor) -> bool:
        """Whether the layer's weights can take over a scale of its input."""
        return False

    def absorb_after(self, layer: Any, scale: Tensor, shift: Tensor) -> bool:
        """Take over a scale and shift of the output, if that is possible."""
        return False

    def needs_units(self, layer: Any) -> bool:
        """Whether it matters that the input is in the ANN's units, and not just in proportion to them."""
        return self.in_units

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

    def unpacked(self, options: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        """The layer's own tensors, from what `saved_tensors` gave."""
        return tensors

    def build(self, options: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
        """The layer that `describe` described, ready to load its tensors."""
        return self.layer_type(**tensors | options)

    def finish(self, layer: Any) -> None:
        """What is left to do once it has loaded them."""

    # Costing

    def operations(self, layer: Any, output: Tensor) -> int:
        """The ANN's multiply-accumulates for one sample's output."""
        return 0

    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor | None:
        """How many spikes reach each output, from how many reach each input [N, ...]; None if they turn analog."""
        return None if self.analog else layer(*counts)

    def multiplications(self, layer: Any, inputs: list[Tensor], output: Tensor) -> int:
        """What a layer without weights computes in one step, other than by adding spikes. The batch is one."""
        return 0


class NeuronKind(Kind):
    """Any kind of neuron, which says all that is needed in its own file."""

    def __init__(self, layer_type: Any, **flags: Any) -> None:
        super().__init__(layer_type, tensors=layer_type.tensor_names, **flags)
        self.takes_integers = layer_type.takes_integers

    def describe(self, layer: Any) -> dict[str, Any] | None:
        is_registered = NEURON_KINDS.get(self.name) is self.layer_type
        return layer.options() if is_registered else None

    def saved_tensors(self, layer: Any) -> dict[str, Tensor]:
        tensors = super().saved_tensors(layer)
        if "threshold" in tensors and tensors["threshold"].is_floating_point():  # Training may take it below 0.
            least = max(MIN_THRESHOLD, torch.finfo(tensors["threshold"].dtype).smallest_normal * 2**-10)
            tensors["threshold"] = tensors["threshold"].clamp(min=least)
        return tensors

    def build(self, options: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
        arguments = inspect.signature(self.layer_type).parameters
        taken = {name: tensor for name, tensor in tensors.items() if name in arguments or "tensors" in arguments}
        return super().build(options, taken)


_UNKNOWN = Kind(nn.Module)


def register(*kinds: Kind) -> None:
    """Make kinds known to conversion, storage and analysis."""
    KINDS.update({kind.name: kind for kind in kinds})


def kind_of(layer: nn.Module) -> Kind:
    """The layer's kind. One that a user put in gets the defaults, and cannot be saved."""
    if isinstance(layer, Neuron):
        return NeuronKind(parametrize.type_before_parametrizations(layer))
    likely = KINDS.get(type(layer).__name__)
    if likely and likely.covers(layer):
        return likely
    for kind in KINDS.values():
        if kind.covers(layer):
            return kind
    return _UNKNOWN


def is_known(layer: nn.Module) -> bool:
    """Whether the layer is of a registered kind."""
    return kind_of(layer) is not _UNKNOWN


def title_of(layer: nn.Module) -> str:
    """What a message calls the layer: its function, if it stands for one, or else its class."""
    return getattr(layer, "name", type(layer).__name__)


def is_weighted(layer: nn.Module) -> bool:
    """Whether the layer is a convolution or a linear layer."""
    return kind_of(layer).weighted
