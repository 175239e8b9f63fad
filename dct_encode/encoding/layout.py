"""What the input's axes mean: as `layout` states it, or as guessed from their number.

A layout names the last axes. Any before those are samples, which never affect each other.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .settings import Settings

SHORTEST_SIGNAL = 33  # Fewer columns are more likely a table's.
SHORTEST_SIDE = 8
WIDEST_PICTURE = 3  # As a ratio of its sides.
COLOUR_CORRELATION = 0.5  # The edges of a picture's colour channels agree at least this well.
STATE_IT = (
    'State it with layout="CHW" or "HW" for images with or without channels, "CL" or "L" for signals, '
    'or "C" for unrelated features.'
)


def is_colour(image: Tensor, settings: Settings) -> bool:
    """Whether the input is read as RGB images [..., 3, H, W]."""
    has_channels = settings.layout in (None, "CHW", "NCHW") and image.ndim >= 3
    return has_channels and settings.dims_for(image.ndim) == 2 and image.shape[-3] == 3


def on_off_axis(ndim: int, settings: Settings) -> int:
    """Where ON and OFF spikes are stacked: on the channels, or else on a sample's first axis."""
    if settings.layout:
        return -len(settings.layout.removeprefix("N"))
    return -settings.dims_for(ndim) - 1 if ndim > 2 else -1


def layout_of_batch(ndim: int, settings: Settings) -> str | None:
    """The layout that reads a batch with `ndim` axes as the guess does, but never takes its first axis for channels."""
    if settings.layout:
        return settings.layout
    return {(3, 2): "HW", (3, 1): "CL", (2, 1): "L"}.get((ndim, settings.dims_for(ndim)))


def doubt_about_axes(shape: torch.Size, settings: Settings, frames: bool) -> str | None:
    """What to tell the user if the shape suggests that the guess is wrong. `frames` is one frame of several."""
    if settings.dims or settings.layout:
        return None
    if len(shape) == 3 and not _looks_like_images(shape):
        return f"Input of shape {list(shape)} is read as images, so neighbouring rows affect each other. {STATE_IT}"
    if len(shape) in (1, 2) and shape[-1] > 1:
        one_image = len(shape) == 2 and shape[0] == shape[1] and bool(settings.whiten)
        if frames or one_image or shape[-1] < SHORTEST_SIGNAL:
            what = "A frame" if frames else "Input"
            return f"{what} of shape {list(shape)} is read as signals, so neighbours affect each other. {STATE_IT}"
    return None


def doubt_about_colour(image: Tensor, settings: Settings) -> str | None:
    """What to tell the user if three planes are read as one RGB image, but do not look like one."""
    if settings.layout or image.ndim != 3 or not is_colour(image, settings) or not (settings.whiten or settings.ycbcr):
        return None
    rows = image[:, :: 1 + image.shape[1] // 64].detach().float()
    edges = rows.diff(dim=2).flatten(1)
    if edges.shape[1] < 2 or not (torch.corrcoef(edges) < COLOUR_CORRELATION).any():
        return None
    return f"Input of shape {list(image.shape)} is read as one RGB image, but its planes look unrelated. {STATE_IT}"


def _looks_like_images(shape: torch.Size) -> bool:
    short, long = sorted(shape[1:])
    one_picture = shape[0] in (1, 3, 4) and short >= SHORTEST_SIDE and long <= WIDEST_PICTURE * short
    return short == long or one_picture
