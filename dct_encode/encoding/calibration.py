"""Fit an encoder's ranges, gains, PCA basis and percentile thresholds in one pass, and keep them as one tensor."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.batches import Batches, Read, pairs
from ..support.statistics import Reservoir
from . import bases, whitening
from .currents import blocks_for, recolour, transform_for
from .generator import percentile_thresholds
from .ranges import ChannelStatistics, finite_peak, to_common_range
from .settings import Settings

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
COUNTED = -1  # Starts a state in which each field follows its length. Other states start with the peak.


def calibrated(settings: Settings, batches: Batches, read: Read, per_channel: bool | None) -> Settings:
    """The settings with their fitted fields filled in."""
    # Thresholds that are given, or are the paper's, and the colour matrix are in the input's own units.
    in_own_units = bool(settings.threshold or settings.percentiles or settings.ycbcr)
    if per_channel and in_own_units:
        raise ValueError("per_channel=True does not go with threshold, percentiles or ycbcr. Scale the input yourself.")
    if per_channel and settings.adaptive:
        raise ValueError('whiten="auto" scales each image on its own, and has no ranges to fit. Leave out per_channel.')
    statistics = None if in_own_units or per_channel is False or settings.adaptive else ChannelStatistics()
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
        if (
            settings.whiten and not settings.adaptive
        ):  # The gains serve any size, so images of the first size are enough.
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
        settings = statistics.fitted(settings, always=bool(per_channel))
    if whole:
        settings = whitening.fitted(settings, to_common_range(whole.columns[0], settings))
    if settings.basis == "pca":
        covariance = products / count - np.outer(sums, sums) / count**2
        settings = replace(settings, fitted_basis=tuple(bases.pca(covariance).flatten().tolist()))
    if settings.percentiles:
        blocks = sample.columns[0].unflatten(1, [side] * dims)
        transform = transform_for(blocks, settings)
        currents = transform.distinct_currents(blocks)[:frequencies]
        negative, positive, *_ = percentile_thresholds(currents, settings.percentiles, transform.schedule.period)
        settings = replace(settings, fitted_threshold=(float(negative), float(positive)))
    return settings


def to_state(settings: Settings, options: dict[str, Any] | None = None) -> Tensor:
    """The fitted fields, and any options as text, in one tensor; docs/file-format.md has the layout."""
    fields = [getattr(settings, name) for name in FITTED]
    lists: list[Any] = [[] if field is None else np.atleast_1d(field).tolist() for field in fields]
    if options:
        lists.append([ord(character) for character in json.dumps(options)])
    peak, threshold, basis, *later = lists
    if any(later):
        values = [COUNTED, *(value for field in (peak, threshold, basis, *later) for value in (len(field), *field))]
    else:
        values = [*(peak or [0]), *(threshold or [0, 0]), *basis]
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def with_state(settings: Settings, state: Tensor) -> Settings:
    """The inverse of `to_state`."""
    parts = _parts(state)
    fields: dict[str, Any] = UNFITTED | {name: tuple(part) for name, part in zip(FITTED, parts, strict=False) if part}
    fields |= {name: kind(fields[name][0]) for name, kind in (("peak", float), ("channel_axis", int)) if fields[name]}
    return replace(settings, **fields)


def noted_options(state: Tensor) -> dict[str, Any]:
    """The options that `to_state` was given. Releases up to 0.2.0 noted none."""
    characters = _parts(state)[len(FITTED) :]
    return json.loads("".join(chr(round(code)) for code in characters[0])) if characters else {}


def _parts(state: Tensor) -> list[list[float]]:
    if state.ndim != 1 or len(state) < 3 or not state.isfinite().all():
        raise ValueError("The encoder's calibration is damaged: it must be at least three finite numbers.")
    first, *rest = state.tolist()
    if round(first) != COUNTED:
        return [[first] if first else [], rest[:2] if rest[1] else [], rest[2:]]
    parts: list[list[float]] = []
    start = 0
    while start < len(rest):
        length = round(rest[start])
        if not 0 <= length < len(rest) - start or len(parts) > len(FITTED):
            raise ValueError("The encoder's calibration is damaged: the lengths in it do not add up.")
        parts.append(rest[start + 1 : start + 1 + length])
        start += 1 + length
    return parts
