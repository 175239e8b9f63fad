"""What the input's axes mean: as `layout` states it, or else signals for one or two axes and images for more.

A layout names the last axes. Any before those are samples, which never affect each other.
"""

from __future__ import annotations

from torch import Tensor

from .settings import Settings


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
    """The layout that reads a batch with `ndim` axes as the default does, but never its first axis as channels."""
    if settings.layout:
        return settings.layout
    return {(3, 2): "HW", (3, 1): "CL", (2, 1): "L"}.get((ndim, settings.dims_for(ndim)))
