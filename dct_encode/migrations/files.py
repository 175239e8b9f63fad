"""Saved networks of format versions 1 to 4. Versions 2 and 3 only added to version 1, so one upgrade serves those."""

from typing import Any

import torch
from torch import Tensor

from ..network import storage, validation
from ..neuron.general_step import LEAK_STEPS
from ..neuron.surrogates import Surrogate
from .state_dicts import upgraded_encoder_state

LOG_SOFTMAX = {"nesting": 0, "outputs": [{"last": ["log_softmax", 1]}]}
TYPES = {
    "Curve": "RateActivation",
    "Dropout": "LockedDropout",
    "Fan": "Replicate",
    "Merge": "WeightedSum",
    "PlacewiseLinear": "PositionwiseLinear",
}


def _upgrade_first_three(network: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    for node in network["nodes"]:
        node["type"] = TYPES.get(node["type"], node["type"])
        if node["type"] == "SizeDependent":
            node["options"]["kind"] = TYPES.get(node["options"]["kind"], node["options"]["kind"])
    if network.get("log_softmax"):
        network["readout"] = LOG_SOFTMAX
    # Fewer steps than that only warned.
    network["min_steps"] = min(network.get("least_steps", 1), network["encoder"]["num_steps"])
    tensors["encoder.calibration"] = upgraded_encoder_state(tensors["encoder.calibration"])
    _upgrade_fourth(network, tensors)


def _upgrade_fourth(network: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """It did not note the tensors' types. Integers that are labelled as floats read as NaN, or as next to 0."""
    for key, tensor in tensors.items():
        if tensor.dtype != torch.float32:
            continue
        as_integers = tensor.reshape(-1).view(torch.int32).long()
        if as_integers.any() and as_integers.abs().amax() < 2**23:
            raise ValueError(f"the tensor {key!r:.80} holds integers, but is labelled float32")
    network["encoder_type"] = "DCTEncoder"
    for index, node in enumerate(network["nodes"]):
        if node["type"] == "IntegerLIF":
            leak = round(node["options"].pop("leak") * LEAK_STEPS)
            if leak != LEAK_STEPS:
                tensors[f"layers.{index}.leak"] = torch.tensor(leak, dtype=torch.int32)
                network.get("tensors", []).append(f"layers.{index}.leak")
            node["type"] = "GeneralLIF"
            node["options"]["surrogate"] = list(Surrogate(height=node["options"].pop("gamma")))
    network["types"] = validation.types_of(tensors)


storage.UPGRADES.update(dict.fromkeys((1, 2, 3), _upgrade_first_three) | {4: _upgrade_fourth})
