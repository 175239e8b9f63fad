"""A network's `state_dict`: refuse one that is of other neurons, and take those of earlier releases."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ..encoding.calibration import noted_options, with_state
from ..encoding.encoder import DCTEncoder, set_whiten, settings_of
from ..neuron import LIF, SignedIF, SpikingLayer
from ..neuron.integer import IntegerLIF
from ..neuron.lif import leak_of

NEURONS = "_neurons"
LEAST_STEPS = "_least_steps"
_SETTINGS = ("reset to zero", "delay", "leak")
_LEARNED = -1.0  # The state then holds the leak itself.


def dynamics(layers: nn.ModuleList) -> Tensor:
    """[layers, 3]: the settings of each `LIF` that are not tensors, and so would not be in a `state_dict`."""
    return torch.tensor([_dynamics_of(layer) for layer in layers], dtype=torch.float32, device="cpu")


def prepare(
    encoder: DCTEncoder, layers: nn.ModuleList, state: dict[str, Any], prefix: str, earlier_whiten: float | None
) -> None:
    """Check the state before any of it is loaded, and bring it, the encoder and the layers into today's form."""
    saved = state.pop(prefix + NEURONS, None)
    encoder_state = state.get(f"{prefix}encoder._extra_state")
    noted = {} if encoder_state is None else noted_options(encoder_state)
    is_before_0_3 = encoder_state is not None and not noted and saved is None
    if encoder_state is not None and isinstance(encoder, DCTEncoder):
        _require_same_encoder(encoder, encoder_state, is_before_0_3, earlier_whiten)
    _require_same_precision(layers, state, prefix)
    stems = [f"{prefix}layers.{index}." for index in range(len(layers))]
    ready = [_ready_for(*each, state) for each in zip(layers, stems, strict=True)] if is_before_0_3 else list(layers)
    for layer, stem in zip(ready, stems, strict=True):
        if f"{stem}threshold" in state and (f"{stem}signed" in state) != hasattr(layer, "signed"):
            raise ValueError(
                f"The state is of other neurons: '{stem[:-1]}' is signed in only one of the two networks. Convert with "
                f"signed={f'{stem}signed' in state}, or use dct_encode.save and load."
            )
    if saved is not None and len(saved) == len(layers):
        _require_same(saved, dynamics(nn.ModuleList(ready)), prefix)
    for index, layer in enumerate(ready):
        layers[index] = layer
    if earlier_whiten and encoder_state is not None and isinstance(encoder, DCTEncoder):
        _follow_whitening(encoder, encoder_state, earlier_whiten)


def _follow_whitening(encoder: DCTEncoder, state: Tensor, earlier_whiten: float) -> None:
    """A pretrained network takes a state of any release's, and with it the whitening that those weights learned on."""
    own = settings_of(encoder)
    wanted = noted_options(state).get("whiten", earlier_whiten if own.adaptive else own.whiten)
    if wanted and own.whiten and wanted != own.whiten:
        set_whiten(encoder, wanted)


def _require_same_precision(layers: nn.ModuleList, state: dict[str, Any], prefix: str) -> None:
    """torch would cast floats to integers, or the other way, without a word."""
    for name, own in layers.named_parameters(f"{prefix}layers"):
        if isinstance(state.get(name), Tensor) and state[name].is_floating_point() != own.is_floating_point():
            raise ValueError(
                f"'{name}' is {state[name].dtype} in the state and {own.dtype} here, so only one of the two networks "
                "is quantised. Load a float state into the float network, and then quantize that."
            )


def _dynamics_of(layer: nn.Module) -> list[float]:
    neuron = layer.as_neuron() if isinstance(layer, SpikingLayer) else None
    if not isinstance(neuron, LIF | IntegerLIF):
        return [0, 0, 1]
    return [
        neuron.reset_mechanism == "zero",
        neuron.delay,
        _LEARNED if isinstance(neuron.leak, Tensor) else leak_of(neuron),
    ]


def _require_same(saved: Tensor, own: Tensor, prefix: str) -> None:
    own = own.to(saved)  # The state may have been cast or averaged with the weights.
    differing = ((saved - own).abs() > 1e-5) & (saved >= 0) & (own >= 0)
    for index, column in differing.nonzero().tolist():
        raise ValueError(
            f"The state is of other neurons: in layer {index}, {_SETTINGS[column]} is {saved[index, column]:g} there "
            f"and {own[index, column]:g} here. Convert with the same recipe and reset, or use dct_encode.save and "
            f"load. To take the weights anyway, delete the state's '{prefix}{NEURONS}' entry."
        )


def _require_same_encoder(
    encoder: DCTEncoder, state: Tensor, is_before_0_3: bool, earlier_whiten: float | None
) -> None:
    """What the encoder's own check of the state would find too late, or cannot know."""
    own = settings_of(encoder)
    is_phase_coded = bool(noted_options(state).get("phase steps"))
    if is_phase_coded != (own.schedule == "phase"):
        raise ValueError(
            "Only one of the state's network and this one is phase-coded. Convert with "
            f'recipe="{"phase" if is_phase_coded else "calibrated"}" before loading.'
        )
    if is_before_0_3 and own.adaptive and not earlier_whiten:
        raise ValueError(
            'This state is from release 0.2.0 or earlier, so its weights did not learn on whiten="auto". Give the '
            "network the encoder that they learned on before loading."
        )
    # Those did not note whitening. But `convert` calibrated every encoder other than one that whitens.
    if is_before_0_3 and own.peak and not own.whiten and not with_state(own, state).peak:
        raise ValueError(
            "This state's encoder was not calibrated, as one that whitens is not, but this network's is. Give the "
            "network the encoder that the weights learned on, such as DCTEncoder(num_steps, whiten=True)."
        )


def _ready_for(layer: Any, stem: str, state: dict[str, Any]) -> nn.Module:
    """Release 0.1.0 had no signed neurons, and left out the biases that a conversion had too few samples to fit."""
    if isinstance(bias := getattr(layer, "bias", None), nn.Parameter) and f"{stem}weight" in state:
        state.setdefault(f"{stem}bias", torch.zeros_like(bias))
    if type(layer) is SignedIF and f"{stem}threshold" in state and f"{stem}signed" not in state:
        return LIF(layer.threshold, leak=1, initial=layer.initial, fused=layer.fused).train(layer.training)
    return layer
