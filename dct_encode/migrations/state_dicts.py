"""State dicts of releases 0.1.0 to 0.4.0."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..encoding.calibration import AUTO, FITTED, NOTED, STATE_MARK, noted_options, packed, unpacked
from ..encoding.encoder import DCTEncoder, settings_of
from ..encoding.settings import CYCLIC_IF_IT_FITS, SCHEDULES
from ..network.module import SpikingNetwork
from ..network.state_dicts import NEURONS
from ..neuron.general import GeneralLIF
from ..neuron.general_step import LEAK_STEPS
from ..neuron.lif import LIF
from ..neuron.signed import SignedIF

COUNTED = -1  # From 0.2.0 on, starts an encoder's state in which each field follows its length.
PRETRAINED_CONVOLUTIONS = [64, 96, 96, 192, 192, 384, 384]
PRETRAINED_WHITEN_IN_0_2 = 1.5


Upgrade = Callable[..., None]  # It takes the module, the state and the prefix.


def before_loading(module_type: Any) -> Callable[[Upgrade], Upgrade]:
    """A decorator: let a function change the state dict, under its prefix, before such a module loads it."""

    def install(upgrade: Upgrade) -> Upgrade:
        load = module_type._load_from_state_dict

        def upgrade_and_load(module: nn.Module, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
            upgrade(module, state, prefix)
            load(module, state, prefix, *arguments)

        module_type._load_from_state_dict = upgrade_and_load
        return upgrade

    return install


def upgraded_encoder_state(state: Tensor) -> Tensor:
    """Only 0.3.0 noted options, as the characters of JSON after the fitted fields. None noted the schedule."""
    if state.ndim != 1 or len(state) < 3 or not state.isfinite().all() or round(float(state[0])) == STATE_MARK:
        return state
    peak, negative, positive, *basis = state.tolist()
    fields: list[Any] = [peak or None, [negative, positive] if positive else None, basis]
    if round(peak) == COUNTED:
        fields = unpacked(torch.cat([state.new_tensor([STATE_MARK]), state[1:]]))
    fitted = [*fields, *[None] * len(FITTED)][: len(FITTED)]
    noted = json.loads("".join(chr(round(code)) for code in fields[-1])) if len(fields) > len(FITTED) else {}
    numbers = {name: AUTO if value == "auto" else value or 0 for name, value in noted.items()}
    numbers["schedule"] = SCHEDULES.index(CYCLIC_IF_IT_FITS)
    return packed([*fitted, *map(numbers.get, NOTED)])


@before_loading(DCTEncoder)
def _upgrade_encoder(encoder: DCTEncoder, state: dict[str, Any], prefix: str) -> None:
    if isinstance(state.get(f"{prefix}_extra_state"), Tensor):
        state[f"{prefix}_extra_state"] = upgraded_encoder_state(state[f"{prefix}_extra_state"])


@before_loading(SpikingNetwork)
def _upgrade_network(net: SpikingNetwork, state: dict[str, Any], prefix: str) -> None:
    for index, row in enumerate(state.get(prefix + NEURONS, ())[: len(net.layers)]):
        _note_leak(net.layers[index], state, f"{prefix}layers.{index}.", float(row[2]))
    if f"{prefix}encoder._extra_state" not in state or not isinstance(net.encoder, DCTEncoder):
        return
    _upgrade_encoder(net.encoder, state, f"{prefix}encoder.")
    encoder_state = state[f"{prefix}encoder._extra_state"]
    own = settings_of(net.encoder)
    whiten = noted_options(encoder_state).get("whiten")
    is_before_0_3 = whiten is None and prefix + NEURONS not in state
    if own.whiten and _is_pretrained(net):  # It takes any release's weights, and the whitening that they learned on.
        whiten = PRETRAINED_WHITEN_IN_0_2 if is_before_0_3 and own.adaptive else whiten
        if whiten in ("auto", PRETRAINED_WHITEN_IN_0_2) and own.whiten in ("auto", PRETRAINED_WHITEN_IN_0_2):
            net.encoder._adopt(replace(own, whiten=whiten))
    elif is_before_0_3 and own.adaptive:
        raise ValueError(
            'This state is from release 0.2.0 or earlier, so its weights did not learn on whiten="auto". Give the '
            "network the encoder that they learned on before loading."
        )
    # Those did not note whitening. But `convert` calibrated every encoder other than one that whitens.
    if is_before_0_3 and own.peak and not own.whiten and not unpacked(encoder_state)[0]:
        raise ValueError(
            "This state's encoder was not calibrated, as one that whitens is not, but this network's is. Give the "
            "network the encoder that the weights learned on, such as DCTEncoder(num_steps, whiten=True)."
        )
    for index, layer in enumerate(list(net.layers) if is_before_0_3 else []):
        net.layers[index] = _as_in_0_1(layer, f"{prefix}layers.{index}.", state)


def _note_leak(layer: nn.Module, state: dict[str, Any], stem: str, leak: float) -> None:
    """Up to 0.4.0, most imported and quantised neurons had their leak among the settings, and not as a tensor."""
    own = getattr(getattr(layer, "neuron", None), "layer", None)  # Inside a framework's cell.
    if isinstance(own, GeneralLIF) and not {f"{stem}neuron.layer.leak", f"{stem}neuron.layer.w"} & state.keys():
        own.reset_rule = own.reset_rule.removesuffix(" first")
        if f"{stem}neuron.layer.threshold" in state and leak >= 0:
            upgrade_general(own, state, f"{stem}neuron.layer.", leak)
    if isinstance(layer, GeneralLIF) and leak >= 0 and f"{stem}leak" not in state:
        upgrade_general(layer, state, stem, leak)


@before_loading(GeneralLIF)
def upgrade_general(layer: GeneralLIF, state: dict[str, Any], stem: str, leak: float | None = None) -> None:
    """Such a state holds a threshold, and in floats the initial potential as a share of that."""
    if f"{stem}leak" in state or f"{stem}w" in state or f"{stem}threshold" not in state:
        return
    threshold = state[f"{stem}threshold"]
    is_float = threshold.is_floating_point()
    leak = float(layer.channel_constants(layer.threshold.numel()).leak.mean()) if leak is None else leak
    if leak == 1 and not is_float:  # Such neurons have no leak among their tensors now either.
        return
    if layer.w is not None:  # A `ParametricLIFNode` came in with a fixed leak, and with its gain in the weights.
        layer.w = None
        layer.leak = threshold.new_zeros(())
    if layer.decay_input or layer.reset_rule == "subtract first":
        layer.decay_input = False
        layer.reset_rule = layer.reset_rule.removesuffix(" first")
    state[f"{stem}leak"] = threshold.new_tensor(leak if is_float else round(leak * LEAK_STEPS)).expand(
        getattr(layer.leak, "shape", ())
    )
    if f"{stem}initial" in state and is_float:
        state[f"{stem}initial"] = state[f"{stem}initial"] * threshold
    for name in ("threshold", "initial"):  # A learned one was not kept for each channel while all were equal.
        own = getattr(layer, name)
        state[stem + name] = state.get(stem + name, own).expand_as(own) if own.ndim else state.get(stem + name, own)


def _is_pretrained(net: SpikingNetwork) -> bool:
    return [layer.out_channels for layer in net.layers if type(layer) is nn.Conv2d] == PRETRAINED_CONVOLUTIONS


def _as_in_0_1(layer: Any, stem: str, state: dict[str, Any]) -> nn.Module:
    """That release had no signed neurons, and left out the biases that a conversion had too few samples to fit."""
    if isinstance(bias := getattr(layer, "bias", None), nn.Parameter) and f"{stem}weight" in state:
        state.setdefault(f"{stem}bias", torch.zeros_like(bias))
    if type(layer) is SignedIF and f"{stem}threshold" in state and f"{stem}signed" not in state:
        return LIF(layer.threshold, leak=1, initial=layer.initial, fused=layer.fused).train(layer.training)
    return layer
