"""Fit an encoder's range, PCA basis and percentile thresholds in one pass over the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..support.batches import Batches, pairs
from ..support.inputs import as_float_tensor
from ..support.statistics import Reservoir
from . import bases
from .generator import percentile_thresholds
from .guard import finite_peak
from .settings import Settings
from .transform import blocks_for, recolour, transform_for

CURRENTS_KEPT = 2**24


def calibrated(settings: Settings, batches: Batches) -> Settings:
    """The settings with their fitted fields filled in."""
    sample: Reservoir | None = None
    peak, count = 0.0, 0
    sums = products = np.zeros(())
    for data, _ in pairs(batches):
        image = recolour(as_float_tensor(data, settings.dims).detach(), settings)
        if not image.numel():
            continue
        peak = max(peak, finite_peak(image))
        dims = settings.dims_for(image.ndim)
        side, _, frequencies = settings.block(dims)
        sample = sample or Reservoir(max(1, CURRENTS_KEPT // (side**dims * frequencies)))
        if settings.percentiles or settings.basis == "pca":
            blocks = image.flatten(-dims)[..., blocks_for(image, settings).source.T].reshape(-1, side**dims)
            sample.add(blocks)
        if settings.basis == "pca":
            rows = blocks.numpy(force=True).astype(np.float64)
            count, sums, products = count + len(rows), sums + rows.sum(0), products + rows.T @ rows
    if sample is None:
        raise ValueError("The calibration set is empty. Pass at least one batch of images.")

    settings = replace(settings, peak=peak or 1.0)
    if settings.basis == "pca":
        covariance = products / count - np.outer(sums, sums) / count**2
        settings = replace(settings, fitted_basis=tuple(bases.pca(covariance).flatten().tolist()))
    if settings.percentiles:
        blocks = sample.columns[0].unflatten(1, [side] * dims)
        transform = transform_for(blocks, settings)
        currents = transform.distinct_currents(blocks)[:frequencies]
        negative, positive, _ = percentile_thresholds(currents, settings.percentiles, transform.schedule.period)
        settings = replace(settings, fitted_threshold=(float(negative), float(positive)))
    return settings
