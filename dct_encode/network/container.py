"""A safetensors file with a description, a format version and a checksum."""

from __future__ import annotations

import hashlib
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..support.files import write_atomically

FORMAT = "dct_encode"
VERSION = 4


def write(path: Path, description: str, tensors: dict[str, Tensor]) -> None:
    """Write the file, which appears whole or not at all."""
    metadata = {"format": FORMAT, "format_version": str(VERSION), "network": description}
    write_atomically(path, safetensors.torch.save(tensors, metadata | {"sha256": _digest(description, tensors)}))


def _digest(description: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for key in sorted(tensors):
        digest.update(tensors[key].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def read(path: Path) -> tuple[str, dict[str, Tensor], int]:
    """The description, the tensors and the version, once they are known to be intact."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file at {path}.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError(f"{path} is a safetensors file, but not a network that dct_encode.save wrote.")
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
