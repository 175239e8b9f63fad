"""What happens to images outside a data set. Each maps uint8 images [N, C, H, W] to the same."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torchvision.transforms.v2.functional import gaussian_blur, jpeg

NOISE = 0.04  # The standard deviation, on the scale of [0, 1]: 10 grey levels.
BLUR = 1.0  # The Gaussian's standard deviation in pixels.
JPEG_QUALITY = 30
DIMMED = 0.3


def noisy(pixels: Tensor) -> Tensor:
    """With Gaussian noise, the same at every call."""
    noise = torch.randn(pixels.shape, generator=torch.Generator().manual_seed(0))
    return _as_bytes(pixels + 255 * NOISE * noise)


def blurred(pixels: Tensor) -> Tensor:
    """Out of focus."""
    return _as_bytes(gaussian_blur(pixels.float(), [7, 7], [BLUR, BLUR]))


def compressed(pixels: Tensor) -> Tensor:
    """Saved as a poor JPEG."""
    return jpeg(pixels, JPEG_QUALITY)


def low_contrast(pixels: Tensor) -> Tensor:
    """Closer to its own mean."""
    mean = pixels.float().mean((1, 2, 3), keepdim=True)
    return _as_bytes(mean + DIMMED * (pixels - mean))


def dim(pixels: Tensor) -> Tensor:
    """Closer to black."""
    return _as_bytes(DIMMED * pixels)


def _as_bytes(values: Tensor) -> Tensor:
    return values.round().clamp(0, 255).byte()


CORRUPTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "noise": noisy,
    "blur": blurred,
    "JPEG": compressed,
    "contrast": low_contrast,
    "brightness": dim,
}
