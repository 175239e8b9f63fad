"""Bring the input to the colours and the range that are encoded.

in the common range = (x - offset) * gain
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..data.statistics import Reservoir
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
LEVELS = 256  # That a range should be able to tell apart, given enough steps.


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

    def fitted(self, settings: Settings, per_channel: bool | None) -> Settings:
        """The settings with a peak that leaves out outliers, and each channel's offset and gain if those are needed."""
        if not self._consistent():
            if per_channel:
                raise ValueError(
                    "per_channel=True needs batches [N, C, ...] with the same channels. Pass such batches."
                )
            return settings
        assert self._sample is not None
        ((ndim, _),) = self._layouts
        lows, highs = (column.cpu().double() for column in self._sample.columns)
        low, high = _best_ranges(lows, highs, torch.cat(self._extremes).cpu().double())
        peak = float(torch.maximum(-low, high).amax()) or 1.0
        settings = replace(settings, peak=peak)
        if per_channel is None:
            per_channel = self._unlike(high - low < NARROW * peak, MIN_IMAGES if ndim > 3 else MIN_ROWS)
        if not per_channel:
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


def _best_ranges(lows: Tensor, highs: Tensor, extremes: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's least and greatest value [C], without outliers.

    It takes the samples' own ranges [N, C], and that of all the data [2, C]. A wide range rounds every sample coarsely,
    and a narrow one clips a few. Both count as squared errors, in units of the channel's typical distance from its
    median, and a sample can lose no more than 1. The range with the least error wins.
    """
    ends = torch.cat([lows, highs])
    median = ends.median(0).values
    distances = (ends - median).abs()
    typical = distances.where(distances > 0, torch.nan).nanmedian(0).values.nan_to_num(1)
    # Row k is the reach that clips k samples.
    reaches = torch.maximum(highs - median, median - lows).sort(0, descending=True).values
    reaches[0] = (extremes - median).abs().amax(0)
    rounding = ((2 * reaches / LEVELS / typical).square() / 12).clamp(max=1)
    clipping = torch.arange(len(reaches), device="cpu")[:, None] / len(reaches)
    reach = reaches.gather(0, (rounding + clipping).argmin(0, keepdim=True))
    candidates = torch.cat([ends, extremes])
    return candidates.where((candidates - median).abs() <= reach, median).aminmax(dim=0)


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


def within_range(images: Tensor, settings: Settings) -> Tensor:
    """The images in their own units, with each value beyond the calibrated range at that range's end."""
    if not settings.peak or settings.whiten or settings.ycbcr or settings.threshold or settings.percentiles:
        return images
    common = to_common_range(images, settings)
    clipped = from_common_range(common.clamp(-settings.peak, settings.peak), settings)
    return torch.where(common.abs() > settings.peak, clipped, images)
