"""Turn images as people have them into plain float tensors."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .precision import has_float64

FULL_SCALE = {torch.bool: 1, torch.uint8: 255, torch.uint16: 65535}
CHANNEL_COUNTS = (1, 3, 4)


def as_float_tensor(
    data: Any, find_channels: bool = True, any_scale: bool = False, device: torch.device | None = None
) -> Tensor:
    """A tensor, NumPy array or PIL image as floats; unsigned integers scale to [0, 1].

    With `find_channels`, an array whose last axis looks like colours is turned to have them first. With
    `any_scale`, the units do not matter, so other integers are taken as they are. Bytes go to the `device` as bytes.
    """
    if not isinstance(data, Tensor):
        data = _from_other_library(data, find_channels)
    elif type(data).__module__.startswith("torchvision"):
        data = data.as_subclass(Tensor)
    if device is not None:
        data = upload(data, device)
    if data.is_floating_point():
        return data
    if any_scale and data.dtype not in FULL_SCALE and not data.is_complex():
        return data.float()
    if data.dtype not in FULL_SCALE:
        raise TypeError(
            f"The full scale of {data.dtype} input is unknown. Pass data.float(), divided by its full scale if it is "
            "pixels or sound. Leave counts undivided, and fit the encoder to them with DCTEncoder.calibrate(batches), "
            "as convert does."
        )
    return data.float() / FULL_SCALE[data.dtype]


def has_full_scale(data: Any) -> bool:
    """Whether the data is unsigned integers, of which `as_float_tensor` makes black 0 and white 1."""
    if isinstance(data, Tensor):
        return data.dtype in FULL_SCALE
    return data.dtype.kind in "bu" if isinstance(data, np.ndarray) else data.mode not in ("F", "I")


def upload(x: Tensor, device: torch.device) -> Tensor:
    """`x.to(device)`, without waiting for a GPU's earlier work. On MPS, the source could be freed before it is read."""
    if x.dtype == torch.float64 and x.device != device and not has_float64(device):
        x = x.float()
    return x.to(device, non_blocking=x.is_cpu and device.type != "mps")


def _from_other_library(data: Any, find_channels: bool) -> Tensor:
    pillow = sys.modules.get("PIL.Image")
    if pillow and isinstance(data, pillow.Image):
        array = _from_pillow(data)
    elif isinstance(data, np.ndarray):
        array = _channels_first(data) if find_channels else data
    else:
        raise TypeError(
            f"Expected a tensor, a NumPy array or a PIL image, but got {type(data).__name__}. "
            "Pass the images alone, stacked into one batch. A model with several inputs must take them as one tensor."
        )
    if array.dtype == bool:  # Pillow stores True as 255.
        array = array.view(np.uint8) != 0
    # The copy frees torch from negative strides, read-only memory and foreign byte order.
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def _from_pillow(image: Any) -> NDArray[Any]:
    if image.mode == "P":  # Going through RGBA spares Pillow's warning about a palette's transparency.
        image = image.convert("RGBA").convert("RGB")
    elif image.mode not in ("1", "L", "LA", "RGB", "RGBA", "F") and not image.mode.startswith("I"):
        image = image.convert("RGB")
    return np.moveaxis(np.atleast_3d(np.asarray(image)), -1, 0)


def _channels_first(array: NDArray[Any]) -> NDArray[Any]:
    if array.ndim < 3 or array.shape[-1] not in CHANNEL_COUNTS:
        return array
    if array.shape[-3] in CHANNEL_COUNTS:
        raise ValueError(
            f"An array of shape {list(array.shape)} is ambiguous: its channels could be first (C, H, W) or "
            "last (H, W, C). Pass a tensor, which is always read as [..., C, H, W]."
        )
    return np.moveaxis(array, -1, -3)
