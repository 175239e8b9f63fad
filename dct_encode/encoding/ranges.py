"""The input's range: bring channels on unlike scales to a common one, and catch input that leaves it.

in the common range = (x - offset) * gain
"""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.checks import advise
from ..support.deferred import DeferredValues
from ..support.modes import cached_tables
from ..support.statistics import Reservoir
from .schedule import Schedule
from .settings import Settings

NARROW = 1 / 3  # A channel that spans less of the common peak gets too few levels.
LEAST_ROWS = 16
LEAST_IMAGES = 4  # Fewer samples say little about a range.
LEAST_VARYING = 1 / 4  # The share of samples in which a channel must vary; the rim of a digit does not count.
VALUES_KEPT = 2**22

# Bicubic resizing overshoots a little; unseen images exceed a calibration sample by more.
NOMINAL_SLACK = 1.1
CALIBRATED_SLACK = 1.5
CHANNEL_SLACK = 3  # One of many narrow ranges is soon exceeded, and matters less.
BYTE_SCALE_HINT = 16
QUIET = 0.1  # Of the range.
FEW_SPIKES = 0.01  # For each input value that is not 0.
OTHER_UNITS = 'call DCTEncoder.calibrate(batches) on data like this, or pass whiten="auto".'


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
            self._sample = self._sample or Reservoir(max(LEAST_ROWS, min(1024, VALUES_KEPT // batch.shape[1])))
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
        if not (always or self._unlike(high - low < NARROW * peak, LEAST_IMAGES if ndim > 3 else LEAST_ROWS)):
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
        return len(low) >= least_samples and bool(mostly_narrow or (narrow & (varying >= LEAST_VARYING)).any())


def to_common_range(image: Tensor, settings: Settings) -> Tensor:
    """Apply the calibrated offsets and gains, if there are any."""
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
        advise(
            f"The encoder was calibrated with a range for each of {channels} channels on axis {axis}, so input of "
            f"shape {list(image.shape)} gets their common range. Calibrate it on input like this."
        )
        return ()
    return _tables(settings, image.dtype, image.device)


@cached_tables
def _tables(settings: Settings, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    shape = [-1] + [1] * (-1 - (settings.channel_axis or -1))
    values = settings.channel_offsets, settings.channel_gains
    return tuple(torch.tensor(each, dtype=dtype, device=device).view(shape) for each in values)


def finite_peak(image: Tensor, name: str = "The input") -> float:
    """The largest magnitude in a non-empty image, which must hold no NaN or infinity."""
    least, most = torch.stack(image.detach().aminmax()).tolist()
    peak = max(-least, most)
    if not math.isfinite(peak):
        raise ValueError(
            f"{name} holds NaN or infinity. Look for a division by zero in its preprocessing, "
            "or replace such values with torch.nan_to_num."
        )
    return peak


class _Range(NamedTuple):
    limit: float
    slack: float  # The factor by which input may exceed it.


def _expected_range(settings: Settings, period: int) -> _Range:
    if settings.threshold and not settings.whiten:
        return _Range(max(1, settings.threshold[1] * period, -settings.threshold[0] * period), NOMINAL_SLACK)
    if settings.peak:
        return _Range(settings.peak, CHANNEL_SLACK if settings.channel_gains else CALIBRATED_SLACK)
    return _Range(math.inf if settings.percentiles else 1, NOMINAL_SLACK)


class RangeGuard:
    """Refuses non-finite input, and warns once about each way of leaving the encoder's range.

    Reading a value off an accelerator stalls it, so there each batch's extremes are read some calls later.
    """

    _extremes: DeferredValues | None = None
    _has_just_read = False

    def __init__(self) -> None:
        self._advice_given: set[str] = set()

    def has_advised(self, topic: str) -> bool:
        """Whether the warning on this topic was given."""
        return topic in self._advice_given

    def advise_once(self, topic: str, message: str) -> None:
        """Warn, unless that was done on this topic."""
        if not self.has_advised(topic):
            self._advice_given.add(topic)
            advise(message)

    def check(self, image: Tensor, settings: Settings, schedule: Schedule) -> None:
        """Check one batch, before any whitening."""
        period = schedule.period
        if settings.schedule is None and not settings.last_frequencies and schedule.steps % period:
            self._check_last_cycle(schedule.steps, period)
        if not image.numel() or image.is_meta:
            return
        self._has_just_read = False
        if not image.is_cpu:
            self._extremes = self._extremes or DeferredValues()
            extremes = self._extremes.add(torch.stack(image.aminmax()), image.shape)
            self._has_just_read = extremes is not None
            if extremes is None:
                return
            image = extremes
        peak = finite_peak(image, "This or a recent input" if self._has_just_read and len(image) > 1 else "The input")
        if settings.adaptive:
            return
        limit, slack = _expected_range(settings, period)
        if peak > limit * slack:
            self._warn_of_saturation(image, peak, limit, settings)

    def check_spikes(self, image: Tensor, spikes: Tensor, settings: Settings, period: int) -> None:
        """Warn if a batch, before any whitening, is far too quiet for the encoder's range."""
        may_read = image.is_cpu or self._has_just_read
        if settings.adaptive or not image.numel() or not may_read or self.has_advised("quiet"):
            return
        limit = _expected_range(settings, period).limit
        if settings.threshold and not settings.whiten:
            limit = min(-settings.threshold[0], settings.threshold[1]) * period
        peak = finite_peak(image)
        if not 0 < peak < limit / 2 < math.inf:
            return
        too_quiet = peak < QUIET * limit and settings.schedule != "phase"  # That has levels to spare.
        if too_quiet or int(spikes.count_nonzero()) < FEW_SPIKES * int(image.count_nonzero()):
            self.advise_once(
                "quiet",
                f"The input reaches a magnitude of only {peak:.3g}, in a range of {limit:.3g}, and makes few spikes or "
                f"none. uint8 is read as 0..255, so pass counts as data.float(). For other units, {OTHER_UNITS}",
            )

    def _check_last_cycle(self, steps: int, period: int) -> None:
        # A cycle's first step carries the block means whole, so the mean rate is too high by `missing / steps`.
        # That matters once it exceeds rate coding's noise, which falls with the root of the steps.
        missing = -steps % period
        if missing**2 > steps / 2:
            self.advise_once(
                "cycle",
                f"{steps} steps end within a cycle of {period}, so the mean spike rate overstates the image by up to "
                f'{missing / steps:.0%}. Pass schedule="progressive", or use a multiple of {period} steps; '
                'schedule="cyclic" keeps these spikes without this warning.',
            )

    def _warn_of_saturation(self, image: Tensor, peak: float, limit: float, settings: Settings) -> None:
        if settings.channel_gains:
            advice = "That is with each channel scaled to its calibrated range. Calibrate on more data like this."
        elif limit * BYTE_SCALE_HINT < peak <= 256 * limit * NOMINAL_SLACK and image.amax() > 0.9 * peak:
            advice = f"If these are pixels in 0..255, divide them by 255. For counts or other units, {OTHER_UNITS}"
        elif peak > limit * BYTE_SCALE_HINT:
            advice = f"For input in units of its own, {OTHER_UNITS}"
        elif settings.threshold:
            advice = "Scale the input down, or raise the threshold."
        else:
            advice = (
                "Drop the mean/std normalisation, scale the input (spikegen's gain), "
                "or call DCTEncoder.calibrate(batches) on data like this."
            )
        if advice not in self._advice_given:
            self._advice_given.add(advice)
            warnings.warn(
                f"The input reaches a magnitude of {peak:.3g}, but spikes saturate outside the range "
                f"[{-limit:.3g}, {limit:.3g}]. {advice}",
                stacklevel=2,
            )
