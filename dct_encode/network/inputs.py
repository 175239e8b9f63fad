"""Read data as any model takes it."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from ..data.batches import Read
from ..data.pictures import is_picture
from ..data.preprocessing import picture_shape_for, read_pixels, resized
from ..support.inputs import as_float_tensor, upload
from ..support.modules import device_of
from .module import SpikingNetwork, read_images


def reader_for(model: nn.Module) -> Read:
    """A `SpikingNetwork` gets its own size and scale. Any other model gets integer pixels in [0, 1]."""
    device = device_of(model)

    def read(data: Any) -> Tensor:
        if isinstance(data, Tensor):  # Bytes are a quarter as much to upload.
            data = upload(data, device)
        if isinstance(model, SpikingNetwork):
            images = read_images(model, data)
        elif is_picture(data):
            _, pixels = read_pixels(data)
            images = resized(pixels, picture_shape_for(model, pixels.shape))
        else:
            images = as_float_tensor(data)
        return images if is_picture(data) else upload(images, device)

    return read
