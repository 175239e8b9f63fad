"""Saved networks of format versions 1 to 3. Versions 2 and 3 only added to version 1, so one upgrade serves all."""

from typing import Any

from torch import Tensor

from ..network import storage
from .state_dicts import upgraded_encoder_state

LOG_SOFTMAX = {"nesting": 0, "outputs": [{"last": ["log_softmax", 1]}]}
TYPES = {
    "Curve": "RateActivation",
    "Dropout": "LockedDropout",
    "Fan": "Replicate",
    "Merge": "WeightedSum",
    "PlacewiseLinear": "PositionwiseLinear",
}


def _upgrade(network: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    for node in network["nodes"]:
        node["type"] = TYPES.get(node["type"], node["type"])
        if node["type"] == "SizeDependent":
            node["options"]["kind"] = TYPES.get(node["options"]["kind"], node["options"]["kind"])
    if network.get("log_softmax"):
        network["readout"] = LOG_SOFTMAX
    # Fewer steps than that only warned.
    network["min_steps"] = min(network.get("least_steps", 1), network["encoder"]["num_steps"])
    tensors["encoder.calibration"] = upgraded_encoder_state(tensors["encoder.calibration"])


storage.UPGRADES.update(dict.fromkeys((1, 2, 3), _upgrade))
