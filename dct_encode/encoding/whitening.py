"""Weight an image's frequencies, so that fine detail gets as many spikes as brightness does.

    whitened = clip(inverse DCT(gain(frequency) * DCT(image)), -1, 1)

The gains depend on the frequency per pixel alone, so one set serves every size. A colour image's brightness, which
is the mean of its channels, and its differences from that have gains of their own.

These are the fixed gains of `whiten=True`. `adaptive.py` has those of `whiten="auto"`.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..torch_utils.internals import without_autocast
from ..torch_utils.tensors import cached_tables, widest_dtype
from .settings import FITTED_GAINS, Settings, is_colour
from .transform import image_dct

# Without calibration: gain = SCALE * hypot(frequency, FLOOR) ** EXPONENT. docs/whitening.md says how these were chosen.
SCALE = 3.8
FLOOR = 0.03
EXPONENT = 0.7
COLOUR_GAIN = 2.5
WITHOUT_COLOUR = 0.5  # Such data is often sharp shapes on black, for which rate coding needs few spikes.

# Calibration fits a gain at each of these frequencies, to the data's amplitude there to the power -FLATTENING.
KNOTS = np.geomspace(FLOOR, math.sqrt(2), FITTED_GAINS // 2)
FLATTENING = 0.6
MAX_GAIN_RATIO = 100  # Between two gains, so that a band with nothing in it is not raised without end.
SPIKE_RATE = 0.4

# For each value: 2 to normalise, 5 for the noise, 3 for the rings' power, 4 for the gain and 3 for the spike rate.
# A grey image takes 2 more for its skewness and 4 as a possible drawing, and a colour image 6 for its colours.
ADAPTIVE_OPERATIONS = 17


def whiten(image: Tensor, settings: Settings) -> Tensor:
    """The whitened image, within [-1, 1]."""
    return _filter(image, settings, inverse=False).clamp(-1, 1)


def unwhiten(whitened: Tensor, settings: Settings) -> Tensor:
    """The inverse of `whiten`, but for what that clipped."""
    return _filter(whitened, settings, inverse=True)


def operations(image: Tensor, settings: Settings) -> int:
    """The multiply-accumulates of `whiten` when it is done with matrices."""
    dims = settings.dims_for(image.ndim)
    transforms = 2 * sum(image.shape[-dims:])
    if settings.adaptive:
        for_planes = 6 if is_colour(image, settings) else 2 * (dims - 1) + 4 * settings.plain_drawings
        return image.numel() * (transforms + ADAPTIVE_OPERATIONS + for_planes)
    return image.numel() * (transforms + (3 if is_colour(image, settings) else 1))


def fitted(settings: Settings, images: Tensor) -> Settings:
    """The settings with gains that suit the images' spectrum, and that make no more spikes than rate coding would."""
    dims = settings.dims_for(images.ndim)
    images = images.cpu()
    spectrum = image_dct(images.double(), dims)
    bands = [spectrum]
    if is_colour(images, settings):
        bands = [brightness := spectrum.mean(-3, keepdim=True), spectrum - brightness]
    gains = np.concatenate([_flattening_gains(band.square().numpy(), dims) for band in bands * (3 - len(bands))])
    gains = gains.clip(max=MAX_GAIN_RATIO * gains.min())
    unit = replace(settings, whiten=1.0, fitted_gains=tuple(gains.tolist()))
    whitened = _filter(images, unit, inverse=False).abs()
    wanted = min(SPIKE_RATE, 0.95 * float(images.abs().mean()) / (settings.peak or 1))
    scale = wanted / float(whitened.mean()) if wanted else 1
    for _ in range(8 if wanted else 0):  # Clipping takes some of it back.
        scale *= wanted / float((whitened * scale).clamp(max=1).mean())
    return replace(settings, fitted_gains=tuple((gains * scale).tolist()))


def _flattening_gains(power: Any, dims: int) -> Any:
    shape = power.shape[-dims:]
    nearest = np.digitize(_log_frequencies(shape).flatten(), np.log(KNOTS[1:] * KNOTS[:-1]) / 2)
    counts = np.bincount(nearest, minlength=len(KNOTS))
    totals = np.bincount(nearest, power.reshape(-1, math.prod(shape)).mean(0), len(KNOTS))
    (seen,) = counts.nonzero()
    log_power = np.interp(range(len(KNOTS)), seen, np.log(totals[seen] / counts[seen] + 1e-300))
    return np.exp(-FLATTENING / 2 * log_power)


def gains_for(image: Tensor, settings: Settings, inverse: bool = False) -> list[Tensor]:
    """The fixed gains of each of the image's coefficients, for brightness and for colour."""
    shape = tuple(map(int, image.shape[-settings.dims_for(image.ndim) :]))
    strength = float(settings.whiten) * (1 if settings.fitted_gains or is_colour(image, settings) else WITHOUT_COLOUR)
    return _gains(strength, settings.fitted_gains, shape, inverse, image.dtype, image.device)


@without_autocast
def _filter(image: Tensor, settings: Settings, inverse: bool) -> Tensor:
    dims = settings.dims_for(image.ndim)
    # A matrix product rounds differently in another batch. In float64 that is gone when the result is float32 again.
    wide = image.to(widest_dtype(image))
    brightness, colour = gains_for(wide, settings, inverse)
    spectrum = image_dct(wide, dims)
    if is_colour(image, settings):
        spectrum = torch.addcmul(spectrum * colour, spectrum.mean(-3, keepdim=True), brightness - colour)
    else:
        spectrum = spectrum * brightness
    return image_dct(spectrum, dims, inverse=True).to(image.dtype, memory_format=torch.contiguous_format)


def _log_frequencies(shape: tuple[int, ...]) -> Any:
    squares = sum(np.meshgrid(*((np.arange(length) / length) ** 2 for length in shape), indexing="ij", sparse=True))
    return np.log(squares + FLOOR**2) / 2


@cached_tables
def _gains(
    strength: float,
    fitted_gains: tuple[float, ...] | None,
    shape: tuple[int, ...],
    inverse: bool,
    dtype: torch.dtype,
    device: torch.device,
) -> list[Tensor]:
    at_knots = np.reshape(fitted_gains or np.outer([1, COLOUR_GAIN], SCALE * KNOTS**EXPONENT), (2, -1))
    frequencies = _log_frequencies(shape)
    logs = (np.interp(frequencies, np.log(KNOTS), np.log(strength * band)) for band in at_knots)
    return [torch.tensor(np.exp(-each if inverse else each), dtype=dtype, device=device) for each in logs]
