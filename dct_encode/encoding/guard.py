"""Catch input that the generator cannot represent."""

from __future__ import annotations

import math
import warnings

from torch import Tensor

from ..support.checks import advise
from .schedule import Schedule
from .settings import Settings

# Bicubic resizing overshoots a little; unseen images exceed a calibration sample by more.
NOMINAL_SLACK = 1.1
CALIBRATED_SLACK = 1.5
CHANNEL_SLACK = 3  # One of many narrow ranges is soon exceeded, and matters less.
BYTE_SCALE_HINT = 16


def finite_peak(image: Tensor) -> float:
    """The largest magnitude in a non-empty image, which must hold no NaN or infinity."""
    least, most = image.detach().aminmax()
    peak = max(-least.item(), most.item())
    if not math.isfinite(peak):
        raise ValueError(
            "The input holds NaN or infinity. Look for a division by zero in its preprocessing, "
            "or replace such values with torch.nan_to_num."
        )
    return peak


class RangeGuard:
    """Refuses non-finite input, and warns once about each way of leaving the encoder's range.

    Reading a value off an accelerator stalls it, so only the first batch is checked there.
    """

    def __init__(self) -> None:
        self._checked_accelerator = False
        self._advice_given: set[str] = set()

    def check(self, image: Tensor, settings: Settings, schedule: Schedule) -> None:
        """Check one batch, before any whitening."""
        period = schedule.period
        if settings.schedule is None and not settings.last_frequencies and schedule.steps % period:
            self._check_last_cycle(schedule.steps, period)
        if not image.numel() or image.is_meta:
            return
        if not image.is_cpu:
            if self._checked_accelerator:
                return
            self._checked_accelerator = True
        peak = finite_peak(image)
        if settings.threshold and not settings.whiten:
            limit = max(1, settings.threshold[1] * period, -settings.threshold[0] * period)
            slack = NOMINAL_SLACK
        elif settings.peak:
            limit = settings.peak
            slack = CHANNEL_SLACK if settings.channel_gains else CALIBRATED_SLACK
        else:
            limit = math.inf if settings.percentiles else 1
            slack = NOMINAL_SLACK
        if peak > limit * slack:
            self._warn(peak, limit, settings)

    def _check_last_cycle(self, steps: int, period: int) -> None:
        # A cycle's first step carries the block means whole, so the mean rate is too high by `missing / steps`.
        # That matters once it exceeds rate coding's noise, which falls with the root of the steps.
        missing = -steps % period
        if missing**2 > steps / 2 and "cycle" not in self._advice_given:
            self._advice_given.add("cycle")
            advise(
                f"{steps} steps end within a cycle of {period}, so the mean spike rate overstates the image by up to "
                f'{missing / steps:.0%}. Pass schedule="progressive", or use a multiple of {period} steps; '
                'schedule="cyclic" keeps these spikes without this warning.'
            )

    def _warn(self, peak: float, limit: float, settings: Settings) -> None:
        if settings.channel_gains:
            advice = "That is with each channel scaled to its calibrated range. Calibrate on more data like this."
        elif peak > limit * BYTE_SCALE_HINT:
            advice = "If these are floats in 0..255, divide them by 255."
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
