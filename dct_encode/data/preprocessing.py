"""How pixels become a network's input: their size, their channels and the values of black and white."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..support.inputs import as_float_tensor, has_full_scale, upload
from .pictures import is_picture, open_picture

LUMA = (0.299, 0.587, 0.114)
EXAMINED_VALUES = 2**16


class Preprocessing(NamedTuple):
    """What the network's training or calibration images were like."""

    shape: Sequence[int]  # Of one sample: [C, H, W] for images.
    black: Sequence[float] | None  # For each channel of images, and else one. None where the data did not show it.
    white: Sequence[float] | None
    one_size: bool = False  # The network is a classifier that learned at this size alone.

    @classmethod
    def of(cls, images: Tensor, one_size: bool = False) -> Preprocessing:
        """Measure it on the training or calibration set [N, ...]."""
        black, white = proven_range(images) or _usual_range(images) or (None, None)
        return cls(tuple(images.shape[1:]), black, white, one_size)

    def apply(self, data: Any, pixels: Tensor) -> Tensor:
        """`pixels`, which is `data` as floats, in the network's size and units. Floats came in those units."""
        if self.one_size and pixels.ndim in (3, 4):
            pixels = resized(pixels, self.shape)
        if not has_full_scale(data):
            return pixels
        if self.black is None or self.white is None:
            raise ValueError(
                "This network does not know how pixels were scaled for it, so it takes no files, PIL images or uint8. "
                "Pass floats that are scaled as its training images were, as from a transform that normalises them."
            )
        if len(set(self.black)) == len(set(self.white)) == 1:
            return self.black[0] + pixels * (self.white[0] - self.black[0])
        ends = torch.tensor([self.black, self.white], dtype=pixels.dtype, device="cpu")
        black, white = upload(ends, pixels.device)[..., None, None]
        return black + pixels * (white - black)


def read_pixels(image: Any, shape: Sequence[int] | None = None) -> tuple[Any, Tensor]:
    """A picture, array or tensor: as it was opened, and as floats [..., C, H, W] of any given `shape`."""
    if is_picture(image):
        image = open_picture(image)
        # A first, cheap shrinking keeps a photograph from becoming hundreds of megabytes of floats.
        factor = min(image.height // shape[1], image.width // shape[2]) // 4 if shape else 1
        image = image.reduce(factor) if factor > 1 and image.mode in ("L", "RGB") else image
    pixels = as_float_tensor(image)
    return image, resized(pixels, shape) if shape else pixels


def resized(pixels: Tensor, shape: Sequence[int]) -> Tensor:
    """[C, H, W] or [N, C, H, W] in this shape: the largest middle part with its aspect ratio, in grey or RGB."""
    channels, height, width = shape
    if pixels.ndim not in (3, 4):
        raise ValueError(f"Expected images [C, H, W] or [N, C, H, W], but got {list(pixels.shape)}.")
    if pixels.shape[-2:] != (height, width):
        zoom = min(pixels.shape[-2] / height, pixels.shape[-1] / width)
        for axis, side in ((-2, height), (-1, width)):
            kept = max(1, round(side * zoom))
            pixels = pixels.narrow(axis, (pixels.shape[axis] - kept) // 2, kept)
        batch = pixels if pixels.ndim == 4 else pixels[None]
        batch = F.interpolate(batch.float(), (height, width), mode="bilinear", antialias=True).to(pixels.dtype)
        pixels = batch if pixels.ndim == 4 else batch[0]
    found = pixels.shape[-3]
    if found == channels:
        return pixels
    if (found, channels) == (1, 3):
        return torch.cat([pixels] * 3, -3)
    if (found, channels) == (3, 1):
        red, green, blue = pixels.split(1, -3)
        return LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue
    raise ValueError(f"The network takes {channels} channels, but got images with {found}. Tensors are [..., C, H, W].")


def picture_shape_for(model: nn.Module, shape: Sequence[int]) -> tuple[int, int, int]:
    """A picture's shape [C, H, W], in grey or in RGB if the model's first layer says which."""
    channels, height, width = shape
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d | nn.Linear):
            wanted = layer.in_channels if isinstance(layer, nn.Conv2d) else layer.in_features / (height * width)
            return int(wanted) if wanted in (1, 3) else channels, height, width
    return channels, height, width


def proven_range(images: Tensor) -> tuple[list[float], list[float]] | None:
    """Each channel's black and white, if its values are the 256 levels from its least to its greatest."""
    channels = _by_channel(images)
    low, high = channels.aminmax(dim=1, keepdim=True)
    levels = (channels[:, :EXAMINED_VALUES] - low) / (high - low) * 255
    # Data with 3, 5 or 17 steps, or a multiple, would lie on that grid too.
    uses_all_of_it = torch.stack([(levels.round() % step).amax() for step in (3, 5, 17)]).amin() > 0
    return (low.flatten().tolist(), high.flatten().tolist()) if _are_integers(levels) & uses_all_of_it else None


def _usual_range(images: Tensor) -> tuple[list[float], list[float]] | None:
    """[0, 1] or [-1, 1], whichever the whole set fills."""
    channels = _by_channel(images)
    least, most = torch.stack(channels.aminmax()).tolist()
    if least < -1.001 or most > 1.001:
        return None
    if least < -0.5 or _are_integers((channels[:, :EXAMINED_VALUES] + 1) * 255 / 2):
        return [-1.0] * len(channels), [1.0] * len(channels)
    return ([0.0] * len(channels), [1.0] * len(channels)) if least > -0.001 else None


def _by_channel(images: Tensor) -> Tensor:
    values = images.detach().float()
    return values.transpose(0, 1).flatten(1) if images.ndim == 4 else values.reshape(1, -1)


def _are_integers(values: Tensor) -> Tensor:
    return (values - values.round()).abs().amax() < 0.02
