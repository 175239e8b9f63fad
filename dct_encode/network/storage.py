"""Save and load a spiking network as one safetensors file; docs/file-format.md describes it."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from ..encoding.encoder import DCTEncoder, options_of, settings_of
from ..layers.kind import KINDS, kind_of
from ..neuron import Neurons
from .graph import INPUT, Node
from .module import SpikingNetwork, ends_of, nodes_of, require_network

FORMAT = "dct_encode"
VERSION = 1


def save(net: SpikingNetwork, path: str | os.PathLike[str]) -> None:
    """Write the encoder, graph, weights and thresholds to one file, which appears whole or not at all.

    A network from an adapter's `from_network` is saved with `LIF` neurons in place of the framework's.

    Example:
        >>> save(net, tmp_path / "net.safetensors")
    """
    require_network(net, "save")
    options = options_of(settings_of(net.encoder))
    tensors = {"encoder.calibration": net.encoder.get_extra_state()}
    if not isinstance(options["basis"], str):
        tensors["encoder.basis"] = torch.from_numpy(options.pop("basis"))
    nodes = []
    for index, (name, layer, inputs) in enumerate(nodes_of(net)):
        layer = layer.as_lif() if isinstance(layer, Neurons) else layer
        nodes.append({"name": name, "inputs": inputs, **_describe(name, layer)})
        tensors |= {f"layers.{index}.{key}": value for key, value in layer.state_dict().items()}
    tensors = {key: value.to("cpu", copy=True, memory_format=torch.contiguous_format) for key, value in tensors.items()}
    description = json.dumps(
        {
            "encoder": options | {"dtype": settings_of(net.encoder).dtype},
            "nodes": nodes,
            **ends_of(net)._asdict(),
        }
    )
    metadata = {"format": FORMAT, "format_version": str(VERSION), "network": description}
    _write_atomically(Path(path), safetensors.torch.save(tensors, metadata | {"sha256": _digest(description, tensors)}))


def load(path: str | os.PathLike[str]) -> SpikingNetwork:
    """Read a network that `save` wrote, on the CPU and in eval mode. Nothing in the file is executed.

    Example:
        >>> save(net, tmp_path / "net.safetensors")
        >>> torch.equal(load(tmp_path / "net.safetensors")(images), net(images))
        True
    """
    description, tensors = _read(Path(path))
    try:
        network = json.loads(description)
        options = network["encoder"] | {
            "dtype": network["encoder"]["dtype"] and getattr(torch, network["encoder"]["dtype"])
        }
        encoder = DCTEncoder(**{"basis": tensors.get("encoder.basis")} | options)
        encoder.set_extra_state(tensors["encoder.calibration"])
        nodes: list[Node] = []
        for index, entry in enumerate(network["nodes"]):
            prefix = f"layers.{index}."
            own = {key.removeprefix(prefix): value for key, value in tensors.items() if key.startswith(prefix)}
            if unknown := set(entry["inputs"]) - {INPUT, *(node.name for node in nodes)}:
                raise KeyError(unknown)
            nodes.append(Node(entry["name"], _build(entry, own), tuple(entry["inputs"])))
        return SpikingNetwork(
            encoder, nodes, network["image_ndim"], network["log_softmax"], network["least_steps"]
        ).eval()
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} does not describe a valid network ({error!r}). Save it again.") from error


def _describe(name: str, layer: nn.Module) -> dict[str, Any]:
    kind = kind_of(layer)
    if (options := kind.describe(layer)) is None:
        raise ValueError(f"Cannot save layer '{name}' of type {type(layer).__name__}. Save the state_dict instead.")
    return {"type": kind.name, "options": options}


def _build(entry: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
    options = {name: tuple(value) if isinstance(value, list) else value for name, value in entry["options"].items()}
    layer = KINDS[entry["type"]].build(options, tensors)
    layer.load_state_dict(tensors, assign=True)
    return layer


def _digest(description: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for key in sorted(tensors):
        digest.update(tensors[key].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _read(path: Path) -> tuple[str, dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError(f"{path} is a safetensors file, but not a network that dct_encode.save wrote.")
            version = metadata.get("format_version", "")
            if version.isdecimal() and int(version) > VERSION:
                raise ValueError(
                    f"{path} has format version {version}, newer than the version {VERSION} that this release "
                    "reads. Upgrade dct_encode."
                )
            # Copies, so that the network outlives any change to the file.
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{path} is truncated, or not a safetensors file ({error}). Copy it again; only files from "
            "dct_encode.save load here."
        ) from error
    description = metadata.get("network", "")
    if version != str(VERSION) or metadata.get("sha256") != _digest(description, tensors):
        raise ValueError(
            f"{path} is damaged: its contents do not match its version or checksum. Copy or save it again."
        )
    return description, tensors


def _write_atomically(path: Path, content: bytes) -> None:
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path.name}: the folder {path.parent} does not exist. Create it first.")
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
