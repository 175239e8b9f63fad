"""A network's `state_dict`: refuse one that is of other neurons, or of another precision."""

from typing import Any

import torch
from torch import Tensor, nn

from ..encoding.calibration import noted_options
from ..encoding.encoder import DCTEncoder, settings_of
from ..neuron.base import SpikingLayer
from ..neuron.general import GeneralSettings
from ..neuron.general_step import RESET_RULES
from ..neuron.lif import LIF

NEURONS = "_neurons"
MIN_STEPS = "_min_steps"
_SETTINGS = ("the reset rule", "delay", "leak")
_LEARNED = -1.0  # The state then holds the leak itself.


def dynamics(layers: nn.ModuleList) -> Tensor:
    """[layers, 3]: the settings of each `LIF` that are not tensors, and so would not be in a `state_dict`."""
    return torch.tensor([_dynamics_of(layer) for layer in layers], dtype=torch.float32, device="cpu")


def check(encoder: nn.Module, layers: nn.ModuleList, state: dict[str, Any], prefix: str) -> None:
    """Before any of the state is loaded."""
    encoder_state = state.get(f"{prefix}encoder._extra_state")
    if encoder_state is not None and isinstance(encoder, DCTEncoder):
        is_phase_coded = bool(noted_options(encoder_state).get("phase steps"))
        if is_phase_coded != (settings_of(encoder).schedule == "phase"):
            raise ValueError(
                "Only one of the state's network and this one is phase-coded. Convert with "
                f'recipe="{"phase" if is_phase_coded else "calibrated"}" before loading.'
            )
    _require_same_precision(layers, state, prefix)
    for index, layer in enumerate(layers):
        stem = f"{prefix}layers.{index}"
        if f"{stem}.threshold" in state and (f"{stem}.signed" in state) != hasattr(layer, "signed"):
            raise ValueError(
                f"The state is of other neurons: '{stem}' is signed in only one of the two networks. Convert with "
                f"signed={f'{stem}.signed' in state}, or use dct_encode.save and load."
            )
    saved = state.get(prefix + NEURONS)
    if saved is not None and len(saved) == len(layers):
        _require_same(saved, dynamics(layers), prefix)


def _require_same_precision(layers: nn.ModuleList, state: dict[str, Any], prefix: str) -> None:
    """torch would cast floats to integers, or the other way, without a word."""
    for name, own in layers.named_parameters(f"{prefix}layers"):
        if isinstance(state.get(name), Tensor) and state[name].is_floating_point() != own.is_floating_point():
            raise ValueError(
                f"'{name}' is {state[name].dtype} in the state and {own.dtype} here, so only one of the two networks "
                "is quantised. Load a float state into the float network, and then quantize that."
            )


def _dynamics_of(layer: nn.Module) -> list[float]:
    neuron = layer.as_neuron() if isinstance(layer, SpikingLayer) else layer
    if isinstance(neuron, GeneralSettings):
        return [list(RESET_RULES).index(neuron.reset_rule), neuron.delay, _LEARNED]
    if not isinstance(neuron, LIF):
        return [0, 0, 1]
    leak = _LEARNED if isinstance(neuron.leak, Tensor) else neuron.leak
    return [neuron.reset_mechanism == "zero", neuron.delay, leak]


def _require_same(saved: Tensor, own: Tensor, prefix: str) -> None:
    own = own.to(saved)  # The state may have been cast or averaged with the weights.
    differing = ((saved - own).abs() > 1e-5) & (saved >= 0) & (own >= 0)
    for index, column in differing.nonzero().tolist():
        raise ValueError(
            f"The state is of other neurons: in layer {index}, {_SETTINGS[column]} is {saved[index, column]:g} there "
            f"and {own[index, column]:g} here. Build this network with the same neurons, or use dct_encode.save and "
            f"load. To take the weights anyway, delete the state's '{prefix}{NEURONS}' entry."
        )
