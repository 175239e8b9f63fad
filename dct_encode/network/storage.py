"""Save and load a spiking network as one safetensors file; docs/file-format.md describes it."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..data.preprocessing import Preprocessing
from ..encoding.calibration import to_state
from ..encoding.encoder import (
    DCTEncoder,
    keep_earlier_default,
    load_calibration,
    options_of,
    settings_of,
    state_batch_layout,
)
from ..layers.kind import kind_named, kind_of
from ..neuron import SpikingLayer
from ..support.modules import has_own_hooks, mode
from . import container, validation
from .graph import Node
from .input_size import InputSize
from .module import NetworkConfig, SpikingNetwork, config_of, nodes_of, require_network

_MALFORMED = (ArithmeticError, AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def save(net: SpikingNetwork, path: str | os.PathLike[str]) -> None:
    """Write the encoder, graph, weights and thresholds to one file, which appears whole or not at all.

    A network from an adapter's `from_network` is saved with `LIF` neurons in place of the framework's.
    Pruned or parametrised weights are saved as they take effect.

    Examples:
        >>> save(net, tmp_path / "net.safetensors")
    """
    require_network(net, "save")
    with mode(net, training=False):  # A parametrisation may change while it is in train mode.
        description, tensors = _take_apart(net)
    for key, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(
                f"'{key}' holds NaN or infinity, so the network was not saved. Its training diverged; go back to "
                "earlier weights."
            )
    try:
        _put_together(json.dumps(description), tensors)
    except _MALFORMED:
        description["input_size"] = None  # Replaced layers may take another size than at conversion.
        _require_loadable(json.dumps(description), tensors)
    container.write(Path(path), json.dumps(description), tensors)


def load(path: str | os.PathLike[str]) -> SpikingNetwork:
    """Read a network that `save` wrote, on the CPU and in eval mode. Nothing in the file is executed.

    Examples:
        >>> save(net, tmp_path / "net.safetensors")
        >>> torch.equal(load(tmp_path / "net.safetensors")(images), net(images))
        True
    """
    description, tensors, version = container.read(Path(path))
    try:
        return _put_together(description, tensors, version)
    except _MALFORMED as error:
        raise ValueError(f"{path} does not describe a valid network ({error!r:.300}). Save it again.") from error


def _require_loadable(description: str, tensors: dict[str, Tensor]) -> None:
    try:
        _put_together(description, tensors)
    except _MALFORMED as error:
        raise ValueError(
            f"This network was changed in a way that load could not restore ({error}). Use torch.save instead."
        ) from error


def _take_apart(net: SpikingNetwork) -> tuple[dict[str, Any], dict[str, Tensor]]:
    _check_unaltered(net)
    options = options_of(settings_of(net.encoder)) | {"dtype": settings_of(net.encoder).dtype}
    tensors = {"encoder.calibration": to_state(settings_of(net.encoder))}
    if not isinstance(options["basis"], str):
        tensors["encoder.basis"] = torch.from_numpy(options.pop("basis"))
    nodes = []
    for index, (name, layer, inputs) in enumerate(nodes_of(net)):
        layer = layer.as_neuron() if isinstance(layer, SpikingLayer) else layer
        kind = kind_of(layer)
        if (described := kind.describe(layer)) is None:
            raise ValueError(f"Cannot save layer '{name}' of type {type(layer).__name__}. Use torch.save instead.")
        nodes.append({"name": name, "inputs": inputs, "type": kind.name, "options": described})
        tensors |= {f"layers.{index}.{key}": value for key, value in kind.saved_tensors(layer).items()}
    tensors = {key: value.to("cpu", copy=True, memory_format=torch.contiguous_format) for key, value in tensors.items()}
    return {"encoder": options, "nodes": nodes, "tensors": sorted(tensors), **config_of(net)._asdict()}, tensors


def _check_unaltered(net: SpikingNetwork) -> None:
    """A file holds no code, so code that was added to the network would be lost."""
    if getattr(type(net.encoder), "forward", None) is not DCTEncoder.forward:
        raise ValueError(f"Cannot save an encoder of type {type(net.encoder).__name__}. Use torch.save instead.")
    for name, part in net.named_modules(prefix="net"):
        if "forward" in vars(part):
            raise ValueError(f"Cannot save {name}, whose forward was replaced. Restore it, or save the state_dict.")
        if has_own_hooks(part):
            raise ValueError(
                f"Cannot save the hooks of {name}. Remove them with each handle's remove(), and save again."
            )


def _put_together(description: str, tensors: dict[str, Tensor], version: int = container.VERSION) -> SpikingNetwork:
    if len(description) > validation.MOST_CHARACTERS:
        raise ValueError(f"its description has more than {validation.MOST_CHARACTERS:,} characters")
    network = json.loads(description)
    validation.check_description(network, tensors)
    owners: defaultdict[str, dict[str, Tensor]] = defaultdict(dict)
    for key, tensor in tensors.items():
        owner, _, name = key.rpartition(".")
        owners[owner][name] = tensor
    encoder = _build_encoder(network["encoder"], owners.pop("encoder"))
    state_batch_layout(encoder, network["image_ndim"])
    nodes = [
        Node(entry["name"], _build(entry, owners.pop(f"layers.{index}", {})), tuple(entry["inputs"]))
        for index, entry in enumerate(network["nodes"])
    ]
    if owners:
        raise ValueError(f"no layer claims the tensors of {sorted(owners)!s:.200}")
    config = {name: network[name] for name in NetworkConfig._fields if name in network}
    if config.get("input_size") is not None:
        config["input_size"] = InputSize(*config["input_size"])
    if config.get("preprocessing") is not None:
        config["preprocessing"] = Preprocessing(*config["preprocessing"])
    if version < 4:
        keep_earlier_default(encoder)
        config["least_steps"] = min(config.get("least_steps", 1), encoder.num_steps)  # It ran for fewer, too.
    net = SpikingNetwork(encoder, nodes, **config).eval()
    validation.check_network(net)
    return net


def _build_encoder(options: dict[str, Any], tensors: dict[str, Tensor]) -> DCTEncoder:
    if tensors.keys() != ({"calibration"} if "basis" in options else {"calibration", "basis"}):
        raise ValueError(f"the encoder has the tensors {sorted(tensors)!s:.200}")
    dtype = options["dtype"] and getattr(torch, options["dtype"])
    arguments: dict[str, Any] = {"basis": tensors.get("basis")} | options | {"dtype": dtype}
    encoder = DCTEncoder(**arguments)
    load_calibration(encoder, tensors["calibration"])
    return encoder


def _build(entry: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
    options = {name: tuple(value) if isinstance(value, list) else value for name, value in entry["options"].items()}
    kind = kind_named(entry["type"])
    layer = kind.build(options, tensors)
    integers = (torch.int8, torch.int32) if kind.takes_integers else ()
    if not all(tensor.is_floating_point() or tensor.dtype in integers for tensor in tensors.values()):
        raise ValueError(f"node {entry['name']!r:.80} has tensors that are not floats")
    options_as_state = {key: value for key, value in layer.state_dict().items() if key == "_extra_state"}
    layer.load_state_dict(tensors | options_as_state, assign=True)
    kind.finish(layer)
    return layer
