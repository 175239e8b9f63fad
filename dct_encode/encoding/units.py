"""Catch input in other units than the encoder expects, and saturate the values that leave its range."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks import warn
from ..torch_utils.internals import is_captured, is_traced, is_transformed
from . import schedule
from .ranges import CHROMA_OFFSET
from .settings import Settings

# Bicubic resizing overshoots a little; unseen images exceed a calibration sample by more.
NOMINAL_SLACK = 1.1
CALIBRATED_SLACK = 1.5
CHANNEL_SLACK = 3  # One of many narrow ranges is soon exceeded, and matters less.
FAINT = 0.1  # Of the range.
SMALL_PICTURE = 64  # With fewer values, a sample is more likely a row of features.
OTHER_UNITS = (
    "For other units, divide the input by its largest magnitude, or call DCTEncoder.calibrate(batches) on data like it."
)
ANY_UNITS = ' For pictures and sound, whiten="auto" takes any units.'


class Extent(NamedTuple):
    """What the check of units needs to know of one batch or frame."""

    least: float
    most: float
    is_mostly_beyond: bool  # Most samples are beyond a calibrated range on average.
    may_whiten: bool


_deferred: ContextVar[list[Extent] | None] = ContextVar("deferred", default=None)


@contextmanager
def deferred_checks() -> Iterator[list[Extent]]:
    """Within it, encoders only note the extent of their input. The caller may pass those to `check_units`."""
    extents: list[Extent] = []
    token = _deferred.set(extents)
    try:
        yield extents
    finally:
        _deferred.reset(token)


def can_be_read(x: Tensor) -> bool:
    """Whether a check can look at the values."""
    return not (is_traced() or is_transformed() or x.is_meta or is_captured(x.device)) and x.numel() > 0


def require_finite_input(x: Tensor) -> None:
    """Refuse NaN and infinity, which would silence neurons without a word."""
    if can_be_read(x):
        _finite_extremes(x)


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


def check_values(image: Tensor, settings: Settings, dims: int) -> None:
    """Check samples or frames whose last `dims` axes are encoded. That reads one pair of values off their device."""
    if not image.numel() or image.is_meta or is_captured(image.device):
        return
    least, most = _finite_extremes(image)
    if settings.adaptive or (settings.percentiles and not settings.peak):  # Those follow the input's units.
        return
    period = schedule.choose(settings, dims).period
    far = _slack(settings) * max(_limit(settings, period), settings.peak) if settings.peak else math.inf
    # By the median, one sample or frame cannot decide.
    is_mostly_beyond = max(-least, most) > far and bool(image.abs().reshape(len(image), -1).mean(1).median() > far)
    has_other_options = settings.unrelated_features or settings.ycbcr or settings.schedule == "cyclic"
    may_whiten = math.prod(image.shape[-dims:]) >= SMALL_PICTURE and not (has_other_options or settings.percentiles)
    check_units([Extent(least, most, is_mostly_beyond, may_whiten)], settings, period)


def check_units(extents: Sequence[Extent], settings: Settings, period: int) -> None:
    """Judge one batch, or the frames of one stream. The messages are the same each time, so Python shows them once."""
    if (deferred := _deferred.get()) is not None:
        deferred.extend(extents)
        return
    peaks = sorted(max(-each.least, each.most) for each in extents)
    limit = _limit(settings, period)
    if sum(each.is_mostly_beyond for each in extents) > len(extents) / 2:
        raise ValueError(
            f"The encoder was calibrated on values up to {settings.peak:.3g}, but this input is beyond that on "
            f"average, and reaches {peaks[-1]:.3g}. Scale it as the calibration images were, or calibrate anew."
        )
    advice = OTHER_UNITS + ANY_UNITS * extents[0].may_whiten
    usual_peak = peaks[-2] if len(peaks) > 1 else peaks[0]  # One frame says nothing about the units.
    if usual_peak > _slack(settings) * (max(1, limit) if settings.threshold else limit):
        as_bytes = " If these are pixels in 0..255, divide them by 255." * all(each.least >= 0 for each in extents)
        warn(f"The input leaves [{-limit:.3g}, {limit:.3g}], where spikes saturate.{as_bytes} {advice}")
    elif (
        0 < peaks[-1] < limit * max(FAINT, 1 / (2 * period)) and settings.schedule != "phase"
    ):  # That has finer levels.
        warn(
            f"The input fills little of [{-limit:.3g}, {limit:.3g}], and makes few spikes or none. uint8 is read as "
            f"0..255, so pass counts as data.float(). {advice}"
        )


def saturation(settings: Settings, period: int, is_frame: bool = False) -> float:
    """The magnitude at which values are clipped, or infinity.

    The generator would pay out a larger value's charge in later frames, and the transform would spread it over a block.
    """
    own_thresholds = settings.threshold or settings.fitted_threshold
    if settings.whiten or (settings.percentiles and not own_thresholds):  # Whitening clips its own result.
        return math.inf
    peak = settings.peak or 1 + CHROMA_OFFSET * settings.ycbcr
    if own_thresholds:  # The paper's encoder takes a still image as it is.
        return max(peak, period * max(map(abs, own_thresholds))) if is_frame else math.inf
    return peak if is_frame or not settings.peak else peak * _slack(settings)


def saturated(image: Tensor, settings: Settings, period: int, is_frame: bool = False) -> Tensor:
    """The conditioned image within its `saturation`."""
    bound = saturation(settings, period, is_frame)
    return image if bound == math.inf else image.clamp(-bound, bound)


def _limit(settings: Settings, period: int) -> float:
    """The value that makes a spike at every step."""
    if settings.threshold and not settings.whiten:
        return period * max(map(abs, settings.threshold))
    return settings.peak or 1


def _slack(settings: Settings) -> float:
    return CHANNEL_SLACK if settings.channel_gains else CALIBRATED_SLACK if settings.peak else NOMINAL_SLACK
