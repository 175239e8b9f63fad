"""How pictures become a network's input: their size, their channels and the values of black and white."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..support.batches import BATCH_SIZE
from ..support.inputs import as_float_tensor
from ..support.modes import is_transformed

LUMA = (0.299, 0.587, 0.114)
FAR_SIZE = 1.5  # A side that is this many times too long or too short costs a small network many points.
EXAMINED_VALUES = 2**16


class Preprocessing(NamedTuple):
    """What the network's training or calibration images were like."""

    shape: Sequence[int]  # [C, H, W]
    black: Sequence[float] | None  # For each channel. None where the images did not show it.
    white: Sequence[float] | None
    one_size: bool = False  # The network is a classifier that learned at this size alone.

    @classmethod
    def of(cls, images: Tensor, one_size: bool = False) -> Preprocessing | None:
        """Read it off a batch [N, C, H, W] of the network's input. None for other input than images."""
        if images.ndim != 4:
            return None
        black, white = _pixel_range(images.detach()) or (None, None)
        return cls(tuple(images.shape[1:]), black, white, one_size)

    def apply(self, image: Any) -> Tensor:
        """One picture or a batch, in any form, as input [N, C, H, W]. Floats keep their values."""
        pixels, has_full_scale = read_picture(image, self.shape)
        if not has_full_scale:
            return pixels
        if self.black is None or self.white is None:
            raise ValueError(
                "This network does not know how pixels were scaled for it, so it takes no files, PIL images or uint8. "
                "Pass a float tensor that is scaled as its training images were."
            )
        black, white = (pixels.new_tensor(each)[:, None, None] for each in (self.black, self.white))
        return black + pixels * (white - black)

    def holds(self, images: Tensor) -> bool:
        """Whether the values lie between black and white."""
        return bool(self.black and self.white and min(self.black) <= images.amin() <= images.amax() <= max(self.white))

    def mismatch(self, images: Tensor, any_range: bool) -> str | None:
        """What is far off in a batch of input, if anything is. Values are read only on the CPU."""
        sides = zip(images.shape[-2:], self.shape[1:], strict=True)
        if any(max(side, own) >= FAR_SIZE * min(side, own) for side, own in sides):
            return (
                f"This network learned on images of {self.shape[1]}x{self.shape[2]}, and is far less accurate at "
                f"{images.shape[-2]}x{images.shape[-1]}. Resize them, or call net.classify, which does."
            )
        if any_range or not self.black or not self.white or max(self.black) > -0.5:
            return None
        if images.is_cpu and images.numel() and not is_transformed() and images.amin() >= 0 < images.amax():
            return (
                f"This network learned on pixels from {min(self.black):.3g} to {max(self.white):.3g}, but these are "
                "never negative. Unless they are that bright, scale them so, or give net.classify files or uint8."
            )
        return None


def iter_prepared(preprocessing: Preprocessing | None, images: Any) -> Iterator[Tensor]:
    """Pictures, tensors or a list of them, as small batches of input."""
    is_many = isinstance(images, Iterable) and not (is_picture(images) or hasattr(images, "shape"))
    if preprocessing and getattr(images, "ndim", 0) == 4:
        yield from (
            preprocessing.apply(images[start : start + BATCH_SIZE]) for start in range(0, len(images), BATCH_SIZE)
        )
        return
    items = iter(images if is_many else [images])
    while chunk := list(islice(items, BATCH_SIZE)):
        if preprocessing:
            yield torch.cat([preprocessing.apply(item) for item in chunk])
        elif any(map(is_picture, chunk)):
            raise ValueError("This network does not know its images' size and scale. Pass tensors, or convert it anew.")
        else:
            yield torch.stack([as_float_tensor(item) for item in chunk]) if is_many else as_float_tensor(images)


class Picture(NamedTuple):
    """Float pixels [N, C, H, W], and whether they came as integers, so that 0 is black and 1 is white."""

    pixels: Tensor
    has_full_scale: bool


def is_picture(value: Any) -> bool:
    """Whether it is a path or a PIL image."""
    return isinstance(value, str | os.PathLike) or hasattr(value, "getbands")


def read_picture(image: Any, shape: Sequence[int] | None = None) -> Picture:
    """A path, PIL image, array or tensor. With a `shape` [C, H, W], its middle is cut out and resized to that."""
    if isinstance(image, str | os.PathLike):
        image = _open(Path(image).expanduser())
    is_pillows = hasattr(image, "getbands")
    if is_pillows:
        image = _upright_and_opaque(image, shape)
    has_full_scale = image.mode != "F" if is_pillows else "float" not in str(getattr(image, "dtype", "float"))
    pixels = as_float_tensor(image)
    if pixels.ndim not in (3, 4):
        raise ValueError(f"Expected images [C, H, W] or [N, C, H, W], but got {list(pixels.shape)}.")
    pixels = pixels if pixels.ndim == 4 else pixels[None]
    if shape is not None:
        pixels = _with_channels(_resized(pixels, shape[1], shape[2]), shape[0])
    return Picture(pixels, has_full_scale)


def _open(path: Path) -> Any:
    try:
        from PIL import Image
    except ImportError as error:
        raise ImportError("Reading image files needs Pillow: pip install pillow") from error
    try:
        with Image.open(path) as image:
            image.load()
            return image
    except FileNotFoundError:
        raise
    except OSError as error:
        raise ValueError(f"{path} is not an image file that Pillow can read ({error}).") from error


def _upright_and_opaque(image: Any, shape: Sequence[int] | None) -> Any:
    from PIL import Image, ImageOps

    image = ImageOps.exif_transpose(image)
    if image.mode == "I":  # Pillow opens some 16-bit files so.
        image = image.convert("I;16")
    if "A" in image.getbands() or (image.mode == "P" and "transparency" in image.info):
        opaque = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        image = opaque.convert("L" if image.mode == "LA" else "RGB")
    # A first, cheap shrinking keeps a photograph from becoming hundreds of megabytes of floats.
    factor = min(image.height // shape[1], image.width // shape[2]) // 4 if shape else 1
    return image.reduce(factor) if factor > 1 and image.mode in ("L", "RGB") else image


def _resized(pixels: Tensor, height: int, width: int) -> Tensor:
    if pixels.shape[2:] == (height, width):
        return pixels
    zoom = min(pixels.shape[2] / height, pixels.shape[3] / width)
    for axis, side in ((2, height), (3, width)):
        kept = max(1, round(side * zoom))
        pixels = pixels.narrow(axis, (pixels.shape[axis] - kept) // 2, kept)
    return F.interpolate(pixels.float(), (height, width), mode="bilinear", antialias=True)


def _with_channels(pixels: Tensor, channels: int) -> Tensor:
    found = pixels.shape[1]
    if found == channels or (found, channels) == (1, 3):
        return pixels.expand(-1, channels, -1, -1)
    if (found, channels) == (3, 1):
        return (pixels * pixels.new_tensor(LUMA)[:, None, None]).sum(1, keepdim=True)
    raise ValueError(f"The network takes {channels} channels, but got images with {found}. Tensors are [..., C, H, W].")


def _pixel_range(images: Tensor) -> tuple[list[float], list[float]] | None:
    """Each channel's black and white. Values on a grid of 255 steps prove them; else only a usual range is believed."""
    low = images.amin((0, 2, 3)).float()
    high = images.amax((0, 2, 3)).float()
    sample = images[: 1 + EXAMINED_VALUES // images[0].numel()].transpose(0, 1).flatten(1).float()
    levels = (sample - low[:, None]) / (high - low)[:, None] * 255
    on_grid = (levels - levels.round()).abs().amax() < 0.02
    # Data with 3, 5 or 17 steps, or a multiple, would lie on that grid too.
    uses_all_of_it = torch.stack([(levels.round() % step).amax() for step in (3, 5, 17)]).amin() > 0
    if on_grid & uses_all_of_it:
        return low.tolist(), high.tolist()
    least = float(low.amin())
    most = float(high.amax())
    if least > -1.001 and 0.5 < most < 1.001 and not -0.5 < least < -0.001:
        return [-1.0 if least < -0.001 else 0.0] * len(low), [1.0] * len(low)
    return None
