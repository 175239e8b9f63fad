"""What tells one run of `fit` from another, so that a folder resumes only its own."""

from __future__ import annotations

import hashlib
import json
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..layers import kind_of
from ..network.graph import INPUT
from ..network.module import SpikingNetwork, nodes_of
from .images import LabelledImages

FIRST_WEIGHTS = "first weights (call torch.manual_seed before you build the model)"


def identity_of(data: LabelledImages, net: SpikingNetwork, model: nn.Module | None) -> dict[str, Any]:
    """Checksums of all images and labels, of the converted network's layers, and of the user's model."""
    places = {INPUT: -1} | {node.name: index for index, node in enumerate(nodes_of(net))}
    layers = [
        (kind_of(layer).name, kind_of(layer).describe(layer), [places[name] for name in inputs])
        for _, layer, inputs in nodes_of(net)
    ]
    return {
        "data": _digest([*data.stored.split(1024), data.labels]),
        "validation": data.given_for_validation,
        "layers": hashlib.sha256(json.dumps(layers, default=str).encode()).hexdigest(),
        FIRST_WEIGHTS: None if model is None else _digest([*model.parameters(), *model.buffers()]),
    }


def is_of_release_0_3(folder: Path | None) -> bool:
    """Whether the folder holds a run that `fit` began there."""
    if not folder or not any(folder.glob("*.pt")) or not (folder / "settings.json").is_file():
        return False
    settings = (folder / "settings.json").read_bytes()
    return b'"augment"' in settings and b'"layers"' not in settings


def identity_in_0_3(data: LabelledImages) -> dict[str, Any]:
    """All that such a folder knows of its data."""
    some = data.stored[:: 1 + len(data.stored) // 16].contiguous()
    return {"data": zlib.crc32(some.numpy().tobytes(), zlib.crc32(data.labels.numpy().tobytes()))}


def _digest(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
