"""Fit an encoder's ranges, gains, PCA basis and percentile thresholds in one pass, and keep them as one tensor."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.batches import Batches, Read, pairs
from ..data.statistics import Reservoir
from . import whitening
from .generator import percentile_thresholds
from .ranges import ChannelStatistics, recolour, to_common_range
from .schedule import choose
from .settings import SCHEDULES, Settings
from .transform import blocks_for, transform_for
from .units import finite_peak

CURRENTS_KEPT = 2**24
PIXELS_KEPT = 2**22
FITTED = (
    "peak",
    "fitted_threshold",
    "fitted_basis",
    "channel_axis",
    "channel_offsets",
    "channel_gains",
    "fitted_gains",
)
UNFITTED: dict[str, Any] = dict.fromkeys(FITTED)
# Beside the schedule, these change what a spike rate stands for, so a network's weights are tied to them.
NOTED = (
    "schedule",
    "whiten",
    "ycbcr",
    "on_off",
    "phase steps",
    "stride",
    "frequencies",
    "threshold (times the cycle)",
    "percentiles",
    "plain drawings",
    "chosen steps",
)
STATE_MARK = -2  # The first number of a state, which tells its layout.
AUTO = -1  # In place of a gain, for whiten="auto".


def calibrated(settings: Settings, batches: Batches, read: Read, per_channel: bool | None) -> Settings:
    """The settings with their fitted fields filled in."""
    # Thresholds that are given, or are the paper's, and the colour matrix are in the input's own units.
    in_own_units = bool(settings.threshold or settings.percentiles or settings.ycbcr)
    if per_channel and in_own_units:
        raise ValueError("per_channel=True does not go with threshold, percentiles or ycbcr. Scale the input yourself.")
    if per_channel and settings.adaptive:
        raise ValueError('whiten="auto" scales each image on its own, and has no ranges to fit. Leave out per_channel.')
    statistics = None if in_own_units or settings.adaptive else ChannelStatistics()
    settings = replace(settings, **UNFITTED)
    sample: Reservoir | None = None
    whole: Reservoir | None = None
    peak = 0.0
    count = 0
    sums = products = np.zeros(())
    for data, _ in pairs(batches, read):
        image = recolour(data.detach(), settings)
        if not image.numel():
            continue
        peak = max(peak, finite_peak(image))
        dims = settings.dims_for(image.ndim)
        if statistics:
            statistics.add(image, dims)
        if settings.has_fixed_gains:  # The gains serve any size, so images of the first size are enough.
            batch = image if image.ndim > (3 if dims == 2 else 1) else image[None]
            whole = whole or Reservoir(max(1, PIXELS_KEPT // batch[0].numel()))
            if not whole.columns or whole.columns[0].shape[1:] == batch.shape[1:]:
                whole.add(batch)
        side, _, frequencies = settings.block(dims)
        sample = sample or Reservoir(max(1, CURRENTS_KEPT // (side**dims * frequencies)))
        if settings.percentiles or settings.basis == "pca":
            blocks = image.flatten(-dims)[..., blocks_for(image, settings).source.T].reshape(-1, side**dims)
            sample.add(blocks)
        if settings.basis == "pca":
            rows = blocks.numpy(force=True).astype(np.float64)
            count = count + len(rows)
            sums = sums + rows.sum(0)
            products = products + rows.T @ rows
    if sample is None:
        raise ValueError("The calibration set is empty. Pass at least one batch of images.")

    settings = replace(settings, peak=peak or 1.0)
    if statistics:
        settings = statistics.fitted(settings, per_channel)
    if whole:
        in_range = to_common_range(whole.columns[0], settings).clamp(-(settings.peak or 1), settings.peak)
        settings = whitening.fitted(settings, in_range)
    if settings.basis == "pca":
        covariance = products / count - np.outer(sums, sums) / count**2
        by_falling_variance = np.linalg.eigh(covariance).eigenvectors[:, ::-1]
        settings = replace(settings, fitted_basis=tuple(by_falling_variance.flatten().tolist()))
    if settings.percentiles:
        blocks = sample.columns[0].unflatten(1, [side] * dims)
        transform = transform_for(blocks, settings)
        currents = transform.distinct_currents(blocks)[:frequencies]
        negative, positive, *_ = percentile_thresholds(currents, settings.percentiles, transform.schedule.period)
        settings = replace(settings, fitted_threshold=(float(negative), float(positive)))
    return settings


def to_state(settings: Settings) -> Tensor:
    """The fitted fields and the noted options as one tensor, in which each follows its length."""
    period = choose(settings, settings.usual_dims).period
    side, stride, frequencies = settings.block(settings.usual_dims)
    options = {
        "schedule": SCHEDULES.index(settings.schedule),
        "whiten": AUTO if settings.adaptive else settings.whiten,
        "ycbcr": settings.ycbcr,
        "on_off": settings.on_off,
        "phase steps": settings.schedule == "phase" and settings.num_steps,
        "stride": stride < side and stride,
        "frequencies": frequencies < side**settings.usual_dims and frequencies,
        "threshold (times the cycle)": [each * period for each in settings.threshold or [0]],
        "percentiles": settings.percentiles or 0,
        "plain drawings": settings.plain_drawings,
        "chosen steps": settings.has_chosen_steps and settings.num_steps,
    }
    return packed([*(getattr(settings, name) for name in FITTED), *(options[name] for name in NOTED)])


def packed(fields: Iterable[Any]) -> Tensor:
    """Numbers, lists of them and None, as a state."""
    lists: Any = ([] if field is None else np.atleast_1d(field).tolist() for field in fields)
    values = [value for each in lists for value in (len(each), *each)]
    return torch.tensor([STATE_MARK, *values], dtype=torch.float64, device="cpu")


def unpacked(state: Tensor) -> list[list[float]]:
    """The inverse of `packed`."""
    if state.ndim != 1 or len(state) < 3 or not state.isfinite().all() or round(float(state[0])) != STATE_MARK:
        raise ValueError(
            f"The encoder's calibration is damaged: it must be {STATE_MARK} and two or more finite numbers."
        )
    values = state.tolist()
    fields: list[list[float]] = []
    start = 1
    while start < len(values):
        length = round(values[start])
        if not 0 <= length < len(values) - start or len(fields) == len(FITTED) + len(NOTED):
            raise ValueError("The encoder's calibration is damaged: the lengths in it do not add up.")
        fields.append(values[start + 1 : start + 1 + length])
        start += 1 + length
    return fields


def with_state(settings: Settings, state: Tensor) -> Settings:
    """The settings with a state's calibration, which must be of an encoder like theirs."""
    fields: dict[str, Any] = UNFITTED | {
        name: tuple(each) for name, each in zip(FITTED, unpacked(state), strict=False) if each
    }
    fields |= {name: kind(fields[name][0]) for name, kind in (("peak", float), ("channel_axis", int)) if fields[name]}
    settings = replace(settings, **fields)
    found = bool(settings.fitted_threshold), bool(settings.fitted_basis), bool(settings.fitted_gains)
    if settings.peak and found != (bool(settings.percentiles), settings.basis == "pca", settings.has_fixed_gains):
        raise ValueError("This calibration is for another basis, whitening or kind of threshold. Calibrate anew.")
    return settings


def noted_options(state: Tensor) -> dict[str, Any]:
    """Those that the state has. They are rounded, as it may have been cast or averaged with the weights."""
    options: dict[str, Any] = {}
    for name, field in zip(NOTED, unpacked(state)[len(FITTED) :], strict=False):
        numbers = [float(f"{each:.5g}") for each in field]
        if name == "schedule" and numbers:
            options[name] = dict(enumerate(SCHEDULES)).get(round(numbers[0]))
        elif numbers == [AUTO]:
            options[name] = "auto"
        elif numbers == [0] or (numbers and name in ("ycbcr", "on_off")):
            options[name] = bool(numbers[0])
        elif numbers:
            options[name] = numbers if len(numbers) > 1 else numbers[0]
    return options
