"""Bring the input to the colours and the range that are encoded, and catch input that leaves that range.

in the common range = (x - offset) * gain
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..checks import warn
from ..data.statistics import Reservoir
from ..torch_utils.internals import is_captured
from ..torch_utils.tensors import cached_tables, widen
from .settings import Settings, is_colour
from .transform import sum_of_products

TO_YCBCR = ((0.299, 0.587, 0.114), (-0.168736, -0.331264, 0.5), (0.5, -0.418688, -0.081312))
CHROMA_OFFSET = 128 / 255
NARROW = 1 / 3  # A channel that spans less of the common peak gets too few levels.
MIN_ROWS = 16
MIN_IMAGES = 4  # Fewer samples say little about a range.
MIN_VARYING = 1 / 4  # The share of samples in which a channel must vary; the rim of a digit does not count.
VALUES_KEPT = 2**22

# Bicubic resizing overshoots a little; unseen images exceed a calibration sample by more.
NOMINAL_SLACK = 1.1
CALIBRATED_SLACK = 1.5
CHANNEL_SLACK = 3  # One of many narrow ranges is soon exceeded, and matters less.
FAINT = 0.1  # Of the range.
OTHER_UNITS = 'For other units, call DCTEncoder.calibrate(batches) on data like this, or pass whiten="auto".'


def recolour(image: Tensor, settings: Settings) -> Tensor:
    """The image in the dtype and colour space that is encoded."""
    dims = settings.dims_for(image.ndim)
    if image.ndim < len(settings.layout or ""):
        raise ValueError(f"layout={settings.layout!r} names more axes than input of shape {list(image.shape)} has.")
    if image.ndim < dims or 0 in image.shape[-dims:]:
        expected = "[..., height, width]" if dims == 2 else "[..., length]"
        raise ValueError(f"Expected input of shape {expected} with at least one pixel, but got {list(image.shape)}.")
    image = widen(image)
    return to_ycbcr(image) if settings.ycbcr and is_colour(image, settings) else image


def to_ycbcr(image: Tensor) -> Tensor:
    """[..., 3, H, W] RGB -> JPEG's YCbCr. As in the paper's code, the input's range plays no part."""
    matrix, offsets = _colour_tables(image.dtype, image.device)
    planes = image.reshape(-1, 3, 1, *image.shape[-2:]).transpose(0, 1)
    return (sum_of_products(planes, matrix) + offsets).reshape(image.shape)


def to_rgb(image: Tensor) -> Tensor:
    """[..., 3, H, W] YCbCr -> RGB."""
    luma, blue_chroma, red_chroma = image.unbind(-3)
    red = luma + 1.402 * (red_chroma - CHROMA_OFFSET)
    blue = luma + 1.772 * (blue_chroma - CHROMA_OFFSET)
    return torch.stack([red, (luma - 0.299 * red - 0.114 * blue) / 0.587, blue], -3)


@cached_tables
def _colour_tables(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    tables = np.array(TO_YCBCR).T.reshape(3, 1, 3, 1, 1), np.reshape([0, CHROMA_OFFSET, CHROMA_OFFSET], (3, 1, 1))
    matrix, offsets = (torch.tensor(table, dtype=dtype, device=device) for table in tables)
    return matrix, offsets


class ChannelStatistics:
    """The range of each channel of batches [N, C, ...]."""

    def __init__(self) -> None:
        self._layouts: set[tuple[int, int]] = set()
        self._sample: Reservoir | None = None
        self._extremes: list[Tensor] = []

    def add(self, batch: Tensor, dims: int) -> None:
        """Take in a batch. Input without a batch axis, or whose channels change in number, has no ranges."""
        self._layouts.add((batch.ndim, batch.shape[1]) if batch.ndim > dims else (0, 0))
        if self._consistent():
            low, high = batch.reshape(*batch.shape[:2], -1).aminmax(dim=2)
            self._sample = self._sample or Reservoir(max(MIN_ROWS, min(1024, VALUES_KEPT // batch.shape[1])))
            self._sample.add(low, high)
            seen = torch.cat([low, high, *self._extremes])
            self._extremes = [seen.amin(0, keepdim=True), seen.amax(0, keepdim=True)]

    def fitted(self, settings: Settings, always: bool) -> Settings:
        """The settings with an offset and a gain for each channel, if any is too narrow for the common peak."""
        if not self._consistent():
            if always:
                raise ValueError("per_channel=True needs batches [N, C, ...] that all have the same channels.")
            return settings
        ((ndim, _),) = self._layouts
        low, high = torch.cat(self._extremes).cpu().double()
        peak = settings.peak or 1.0
        if not (always or self._unlike(high - low < NARROW * peak, MIN_IMAGES if ndim > 3 else MIN_ROWS)):
            return settings
        # An offset makes 0 spike, so only channels that stay far from 0 get one.
        reach = torch.maximum(-low, high)
        offsets = torch.where(torch.maximum(low, -high) > reach / 4, (low + high) / 2, 0)
        spans = torch.where(high > low, torch.maximum(offsets - low, high - offsets), reach)
        gains = torch.where(spans > 0, peak / spans, 1)
        return replace(
            settings,
            channel_axis=1 - ndim,
            channel_offsets=tuple(offsets.tolist()),
            channel_gains=tuple(gains.tolist()),
        )

    def _consistent(self) -> bool:
        return len(self._layouts) == 1 and (0, 0) not in self._layouts

    def _unlike(self, narrow: Tensor, least_samples: int) -> bool:
        assert self._sample is not None
        low, high = (column.cpu() for column in self._sample.columns)
        varying = torch.minimum((high > low.amin(0)).sum(0), (low < high.amax(0)).sum(0)) / len(low)
        mostly_narrow = narrow[varying > 0].sum() > (varying > 0).sum() / 2
        return len(low) >= least_samples and bool(mostly_narrow or (narrow & (varying >= MIN_VARYING)).any())


def to_common_range(image: Tensor, settings: Settings) -> Tensor:
    """Apply any calibrated offsets and gains to a recoloured image."""
    tables = _tables_for(image, settings)
    return (image - tables[0]) * tables[1] if tables else image


def from_common_range(image: Tensor, settings: Settings) -> Tensor:
    """The inverse of `to_common_range`."""
    tables = _tables_for(image, settings)
    return image / tables[1] + tables[0] if tables else image


def _tables_for(image: Tensor, settings: Settings) -> tuple[Tensor, ...]:
    axis = settings.channel_axis
    channels = len(settings.channel_gains or ())
    if axis is None:
        return ()
    if image.ndim < -axis or image.shape[axis] != channels:
        raise ValueError(
            f"The encoder was calibrated with a range for each of {channels} channels on axis {axis}, which input of "
            f"shape {list(image.shape)} does not have. Calibrate it on input like this."
        )
    return _tables(settings, image.dtype, image.device)


@cached_tables
def _tables(settings: Settings, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    shape = [-1] + [1] * (-1 - (settings.channel_axis or -1))
    values = settings.channel_offsets, settings.channel_gains
    return tuple(torch.tensor(each, dtype=dtype, device=device).view(shape) for each in values)


def finite_peak(image: Tensor) -> float:
    """The largest magnitude in a non-empty image, which must hold no NaN or infinity."""
    return max(map(abs, _finite_extremes(image)))


def _finite_extremes(image: Tensor) -> list[float]:
    pair = image.new_empty(2)
    torch.aminmax(image.detach(), out=pair.unbind())  # One launch.
    extremes = pair.tolist()
    if not all(map(math.isfinite, extremes)):
        raise ValueError(
            "The input holds NaN or infinity. Look for a division by zero in its preprocessing, "
            "or replace such values with torch.nan_to_num."
        )
    return extremes


def check_values(image: Tensor, settings: Settings, period: int) -> None:
    """Check a batch before any whitening. That reads one pair of values off its device."""
    if not image.numel() or image.is_meta or is_captured(image.device):
        return
    least, most = _finite_extremes(image)
    peak = max(-least, most)
    if settings.adaptive or (settings.percentiles and not settings.peak):  # Those follow the input's units.
        return
    limit = settings.peak or 1
    slack = CHANNEL_SLACK if settings.channel_gains else CALIBRATED_SLACK if settings.peak else NOMINAL_SLACK
    has_own_threshold = settings.threshold and not settings.whiten
    if settings.threshold and has_own_threshold:
        limit = max(settings.threshold[1], -settings.threshold[0]) * period
    # The messages are the same for each batch, so that Python shows them once.
    if peak > slack * (max(1, limit) if has_own_threshold else limit):
        if settings.peak and image.abs().mean() > slack * max(limit, settings.peak):
            raise ValueError(
                f"The encoder was calibrated on values up to {settings.peak:.3g}, but this input is beyond that on "
                f"average, and reaches {peak:.3g}. Scale it as the calibration images were, or calibrate anew."
            )
        as_bytes = " If these are pixels in 0..255, divide them by 255." * (least >= 0)
        warn(f"The input leaves [{-limit:.3g}, {limit:.3g}], where spikes saturate.{as_bytes} {OTHER_UNITS}")
    elif 0 < peak < limit * max(FAINT, 1 / (2 * period)) and settings.schedule != "phase":  # That has levels to spare.
        warn(
            f"The input fills little of [{-limit:.3g}, {limit:.3g}], and makes few spikes or none. uint8 is read as "
            f"0..255, so pass counts as data.float(). {OTHER_UNITS}"
        )
