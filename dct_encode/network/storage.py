"""Save and load a spiking network as one safetensors file; docs/file-format.md describes it."""

import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from ..atomic_files import write_atomically
from ..data.preprocessing import Preprocessing
from ..encoding.base import ENCODER_KINDS, kind_name
from ..layers.kind import KINDS, NeuronKind, kind_of
from ..neuron.base import NEURON_KINDS, SpikingLayer
from ..torch_utils.modules import mode
from . import validation
from .config import NetworkConfig
from .graph import InputSize, Node
from .module import SpikingNetwork, config_of, nodes_of, require_network, require_no_hooks

_MALFORMED = (ArithmeticError, AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)
USE_STATE = "Save its state_dict() instead."
FORMAT = "dct_encode"
VERSION = 5

UPGRADES: dict[int, Callable[[dict[str, Any], dict[str, Tensor]], None]] = {}
"""For each earlier version, what brings its description and tensors to the present one, in place."""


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
    # Replaced layers may take another size than at conversion.
    for text in (json.dumps(description), json.dumps(description | {"input_size": None})):
        try:
            _put_together(text, tensors)
        except _MALFORMED as error:
            flaw = error
            continue
        metadata = {"format": FORMAT, "format_version": str(VERSION), "network": text, "sha256": _digest(text, tensors)}
        return write_atomically({Path(path).expanduser(): safetensors.torch.save(tensors, metadata)})
    raise ValueError(f"This network was changed in a way that load could not restore ({flaw}). {USE_STATE}") from flaw


def load(path: str | os.PathLike[str]) -> SpikingNetwork:
    """Read a network that `save` wrote, on the CPU and in eval mode. Nothing in the file is executed.

    Examples:
        >>> save(net, tmp_path / "net.safetensors")
        >>> torch.equal(load(tmp_path / "net.safetensors")(images), net(images))
        True
    """
    description, tensors, version = _read(Path(path).expanduser())
    try:
        return _put_together(description, tensors, version)
    except _MALFORMED as error:
        raise ValueError(f"{path} does not describe a valid network ({error!r:.300}). Save it again.") from error


def _take_apart(net: SpikingNetwork) -> tuple[dict[str, Any], dict[str, Tensor]]:
    # A file holds no code, so code that was added to the network would be lost.
    if not (encoder_type := kind_name(net.encoder)):
        raise ValueError(f"Cannot save an encoder of type {type(net.encoder).__name__}. {USE_STATE}")
    require_no_hooks(net, "save")
    options, tensors = net.encoder.describe()
    tensors = {f"encoder.{name}": tensor for name, tensor in tensors.items()}
    nodes = []
    for index, (name, layer, inputs) in enumerate(nodes_of(net)):
        layer = layer.as_neuron() if isinstance(layer, SpikingLayer) else layer
        kind = kind_of(layer)
        if (described := kind.describe(layer)) is None:
            raise ValueError(f"Cannot save layer '{name}' of type {type(layer).__name__}. {USE_STATE}")
        nodes.append({"name": name, "inputs": inputs, "type": kind.name, "options": described})
        tensors |= {f"layers.{index}.{key}": value for key, value in kind.saved_tensors(layer).items()}
    tensors = {key: value.to("cpu", copy=True, memory_format=torch.contiguous_format) for key, value in tensors.items()}
    # The checksum covers the tensors' bytes and this description, so it says how to read those bytes.
    listed = {"tensors": sorted(tensors), "types": validation.types_of(tensors)}
    config = config_of(net)
    still_frozen = [name for name, each in net.named_parameters() if name in config.frozen and not each.requires_grad]
    config = config._replace(frozen=still_frozen)
    return {"encoder_type": encoder_type, "encoder": options, "nodes": nodes, **listed, **config._asdict()}, tensors


def _put_together(description: str, tensors: dict[str, Tensor], version: int = VERSION) -> SpikingNetwork:
    if len(description) > validation.MAX_CHARACTERS:
        raise ValueError(f"its description has more than {validation.MAX_CHARACTERS:,} characters")
    network = json.loads(description)
    if version < VERSION:
        UPGRADES[version](network, tensors)
    validation.check_description(network, tensors)
    owners: defaultdict[str, dict[str, Tensor]] = defaultdict(dict)
    for key, tensor in tensors.items():
        owner, _, name = key.rpartition(".")
        owners[owner][name] = tensor
    encoder = ENCODER_KINDS[network["encoder_type"]].build(network["encoder"], owners.pop("encoder", {}))
    encoder.set_batch_axes(network["image_ndim"])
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
    net = SpikingNetwork(encoder, nodes, **config).eval()
    for name in config.get("frozen", ()):
        net.get_parameter(name).requires_grad_(False)
    validation.check_network(net)
    return net


def _build(entry: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
    options = {name: tuple(value) if isinstance(value, list) else value for name, value in entry["options"].items()}
    kind = NeuronKind(NEURON_KINDS[entry["type"]]) if entry["type"] in NEURON_KINDS else KINDS[entry["type"]]
    tensors = kind.unpacked(options, tensors)
    layer = kind.build(options, tensors)
    integers = (torch.int8, torch.int32) if kind.takes_integers else ()
    if not all(tensor.is_floating_point() or tensor.dtype in integers for tensor in tensors.values()):
        raise ValueError(f"node {entry['name']!r:.80} has tensors that are not floats")
    options_as_state = {key: value for key, value in layer.state_dict().items() if key == "_extra_state"}
    layer.load_state_dict(tensors | options_as_state, assign=True)
    kind.finish(layer)
    return layer


def _digest(description: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for key in sorted(tensors):
        digest.update(tensors[key].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _read(path: Path) -> tuple[str, dict[str, Tensor], int]:
    """The description, the tensors and the version, once they are known to be intact."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError(f"{path} is not a network that dct_encode.save wrote. Open it with safetensors.")
            version = metadata.get("format_version", "")
            if version.isdecimal() and len(version) < 9 and int(version) > VERSION:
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
    if version not in map(str, range(1, VERSION + 1)) or metadata.get("sha256") != _digest(description, tensors):
        raise ValueError(
            f"{path} is damaged: its contents do not match its version or checksum. Copy or save it again."
        )
    return description, tensors, int(version)
