"""A straight-through gradient from the spikes to the image."""

from __future__ import annotations

import torch
from torch import Tensor

from ..support.modes import is_transformed
from .functional import OWN_THRESHOLDS
from .generator import channel_axis, fixed_thresholds, percentile_thresholds
from .settings import Settings
from .transform import condition, transform_for, without_idle_blocks


def straight_through(spikes: Tensor, image: Tensor, settings: Settings, frames: bool = False) -> Tensor:
    """The same spikes, with the gradient of the currents over the threshold. `frames` is an image for each step."""
    if not (is_transformed() or (torch.is_grad_enabled() and image.requires_grad)):
        return spikes
    ndim = image.ndim - frames
    dims = settings.dims_for(ndim)
    images = [condition(each, settings) for each in (image if frames else [image])]
    transform = transform_for(images[0], without_idle_blocks(settings, dims))
    order = transform.schedule
    if frames:
        currents = torch.stack([transform.distinct_currents(each)[order.row(step)] for step, each in enumerate(images)])
    else:
        currents = transform.currents(images[0])
    own = vars(spikes).get(OWN_THRESHOLDS)
    negative, positive, *_ = (
        own
        or fixed_thresholds(settings, order.period)
        or percentile_thresholds(currents.detach(), settings.percentiles or (), order.period)
    )
    rising = currents.detach() >= 0
    rates = currents / torch.where(rising, positive, -negative)
    if settings.on_off:
        rates = torch.cat([rates * rising, -rates * ~rising], channel_axis(ndim, dims))
    result = spikes + (rates - rates.detach()).to(spikes.dtype)
    if own:
        vars(result)[OWN_THRESHOLDS] = own
    return result
