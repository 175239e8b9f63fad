"""How pixels become a network's input: their size, their channels and the values of black and white."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor, nn

from ..torch_utils.tensors import upload
from .pictures import is_picture, open_picture

FULL_SCALE = {torch.bool: 1, torch.uint8: 255, torch.uint16: 65535}
CHANNEL_COUNTS = (1, 3, 4)
LUMA = (0.299, 0.587, 0.114)
EXAMINED_VALUES = 2**16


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
            "pixels or sound. Leave counts undivided, and fit the encoder to them with DCTEncoder.calibrate(batches). "
            "StreamEncoder and SoundEncoder take integers as they are."
        )
    return data.float() / FULL_SCALE[data.dtype]


def in_own_units(data: Any) -> Tensor:
    """A tensor or an array as floats, with its axes and values as they are."""
    tensor = data if isinstance(data, Tensor) else _from_other_library(data, find_channels=False)
    return tensor if tensor.is_floating_point() else tensor.float()


def has_full_scale(data: Any) -> bool:
    """Whether the data is unsigned integers, of which `as_float_tensor` makes black 0 and white 1."""
    if isinstance(data, Tensor):
        return data.dtype in FULL_SCALE
    if is_table(data):
        return False
    return data.dtype.kind in "bu" if isinstance(data, np.ndarray) else data.mode not in ("F", "I")


def is_table(data: Any) -> bool:
    """Whether it is a DataFrame or a Series, of pandas or the like."""
    return hasattr(data, "to_numpy") and hasattr(data, "shape")


def table_values(table: Any) -> NDArray[np.float32]:
    """Its numbers, in their own units."""
    try:
        return np.asarray(table.to_numpy(), np.float32)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"The table holds something other than numbers ({error}). Drop or fill in such columns, or turn "
            "categories into numbers with pandas.get_dummies."
        ) from error


def _from_other_library(data: Any, find_channels: bool) -> Tensor:
    pillow = sys.modules.get("PIL.Image")
    if pillow and isinstance(data, pillow.Image):
        array = _from_pillow(data)
    elif is_table(data):
        array = table_values(data)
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


class Preprocessing(NamedTuple):
    """What the network's training or calibration images were like."""

    shape: Sequence[int]  # Of one sample: [C, H, W] for images.
    black: Sequence[float] | None  # For each channel of images, and else one. None where the data did not show it.
    white: Sequence[float] | None
    one_size: bool = False  # The network is a classifier that learned at this size alone.

    @classmethod
    def of(cls, images: Tensor, one_size: bool = False) -> "Preprocessing":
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
