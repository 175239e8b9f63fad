"""Between our layers, which hand their state to the caller, and a framework's, which keep it until a reset.

A cell is a framework's layer of neurons. An adapter translates each `Neuron` to one. `to_native` uses it as it is, and
`from_network` wraps it in `OverTime`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dct_encode.neuron.base import MIN_THRESHOLD, Neuron, SpikingLayer, State, not_resumable, resume, takes_state
from dct_encode.neuron.lif import LIF
from dct_encode.torch_utils.modules import exclusive

NOT_IN_NIR = (
    'NIR has no soft reset, and no delay or initial potential in a neuron. Build it with reset="zero", or convert with '
    'reset="zero" and use dct_encode.export.to_nir.'
)


class HeldState(nn.Module):
    """For a framework's layer to inherit: runs one of our layers, and keeps its state until `forget`."""

    layer: Any
    _held: tuple[torch.Size, State] | None  # The shape of a step, and the state that belongs to it.

    def run_steps(self, inputs: Sequence[Tensor]) -> Tensor:
        """The output for inputs [T, N, ...]. A step of another shape starts afresh, as the frameworks' neurons do."""
        shape = inputs[0].shape[1:]
        held_shape, state = self._held or (shape, ())
        x = inputs[0] if len(inputs) == 1 else tuple(inputs)
        output, state = resume(self.layer, x, state if held_shape == shape else ())
        self._held = shape, state
        return output

    def forget(self) -> None:
        """Go back to rest."""
        self._held = None

    def detach_state(self) -> None:
        """Cut the gradient to earlier steps."""
        if self._held:
            shape, state = self._held
            self._held = shape, tuple(each.detach() for each in state)


class Cell(nn.Module):
    """For a framework's neurons to inherit: what `OverTime` needs of them."""

    def set_state(self, state: State, current: Tensor) -> None:
        """Go on from this state, or start from rest if it is empty. `current` is the next step's."""
        raise NotImplementedError

    def take_state(self) -> State:
        """Hand over the state, and keep none."""
        raise NotImplementedError

    def as_neuron(self) -> Neuron:
        """A `Neuron` that fires the same spikes."""
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if "initial" in self._buffers and f"{prefix}threshold" in state_dict:  # `to_native` leaves out one of 0.
            state_dict.setdefault(f"{prefix}initial", torch.zeros_like(self.get_buffer("initial")))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


class NeuronCell(HeldState, Cell):
    """The cell for any `Neuron` that the framework has no class for. The neuron runs as it is written."""

    def wrap(self, neuron: Neuron) -> None:
        """Take the neuron, once the framework's constructor has run."""
        if not takes_state(neuron):
            raise not_resumable(neuron)
        self.layer = neuron

    @property
    def threshold(self) -> Tensor:
        """The neuron's own."""
        return self.layer.threshold

    def set_state(self, state: State, current: Tensor) -> None:
        self._held = current.shape, state

    def take_state(self) -> State:
        _, state = self._held or (None, ())
        self.forget()
        return state

    def as_neuron(self) -> Neuron:
        return self.layer


class OverTime(SpikingLayer):
    """Runs a cell over [T, N, ...] inside a `SpikingNetwork`, and leaves it without a state."""

    def __init__(self, cell: Cell) -> None:
        super().__init__()
        self.neuron = cell

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        cell = self.neuron
        with exclusive(self):
            try:
                cell.set_state(state, x[0])
                takes_all_steps = getattr(cell, "step_mode", "s") == "m"
                spikes = cell(x) if takes_all_steps else torch.stack([cell(current) for current in x])
            finally:
                state = cell.take_state()
        return spikes, state

    def as_neuron(self) -> Neuron:
        return self.neuron.as_neuron()


def lif_options(lif: LIF) -> dict[str, Any]:
    """The arguments of an adapter's `lif` for these neurons."""
    options = lif.options() | {"threshold": lif.threshold.detach().clamp(min=MIN_THRESHOLD)}
    del options["fused"]
    return options


def is_stock_lif(lif: LIF) -> bool:
    """Whether the neurons have one fixed threshold, start at rest and have no delay, as the frameworks' own do."""
    return not (lif.threshold.ndim or isinstance(lif.threshold, nn.Parameter) or lif.initial.any() or lif.delay)
