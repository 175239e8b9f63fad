"""The signed integrate-and-fire generator, and its thresholds."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.statistics import percentile
from ..torch_utils.internals import is_exported
from ..torch_utils.tensors import cached_tables
from .schedule import Schedule
from .settings import Settings, on_off_axis
from .transform import Transform, distinct_currents, laid_out_length

# A percentile this small beside the largest current is rounding noise, as on a flat image.
NOISE = 1e-5
STEPS_AT_ONCE = 32  # Stacked before they take the spikes' dtype.


class Thresholds(NamedTuple):
    """The charge that a -1 and a +1 spike carry, and the share of it at which they fire."""

    negative: float | Tensor
    positive: float | Tensor
    trigger: float = 1.0
    halving: bool = False  # After each step.


class GeneratorState(NamedTuple):
    """After a step: its spikes plus 1, as int32, and the charge before they spend any."""

    level: Tensor
    charge: Tensor


def spike_trains(image: Tensor, transform: Transform, settings: Settings, dtype: torch.dtype) -> Tensor:
    """The reference for all steps of a conditioned image: its currents, and the generator's spikes for them."""
    currents = distinct_currents(image, transform)
    thresholds = thresholds_for(settings, transform.schedule, lambda: currents)
    states = generate(transform.schedule.each_step(currents), thresholds)
    parts = []
    while levels := [state.level for state in islice(states, STEPS_AT_ONCE)]:
        parts.append(to_output(torch.stack(levels) - 1, image.ndim, settings).to(dtype))
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def thresholds_for(settings: Settings, schedule: Schedule, distinct: Callable[[], Tensor]) -> Thresholds:
    """The fixed thresholds, or else the batch's own. Only those need the `distinct` currents."""
    if fixed := fixed_thresholds(settings, schedule.period):
        return fixed
    return percentile_thresholds(distinct()[: schedule.frequencies], settings.percentiles or (), schedule.period)


def fixed_thresholds(settings: Settings, period: int) -> Thresholds | None:
    """The thresholds, unless each batch decides its own."""
    if pair := settings.threshold or settings.fitted_threshold:
        return Thresholds(pair[0], pair[1])
    if settings.percentiles:
        return None
    charge = settings.spike_range / period
    return Thresholds(-charge, charge, trigger=0.5, halving=settings.schedule == "phase")


def percentile_thresholds(currents: Tensor, percents: Sequence[float], period: int) -> Thresholds:
    """Percentiles of `currents`.

    One that is noise, or has the wrong sign, would fire at every step. It gives way to 1 / period,
    times the largest current where that is above 1.
    """
    if not currents.numel():
        return Thresholds(-1 / period, 1 / period)
    least, most = currents.aminmax()
    peak = torch.maximum(-least, most)
    fallback = peak.clamp(min=1) / period
    low, high = (percentile(currents, percent) for percent in percents)
    return Thresholds(
        torch.where(low < -NOISE * peak, low, -fallback), torch.where(high > NOISE * peak, high, fallback)
    )


def generate(
    currents: Iterable[Tensor], thresholds: Thresholds, state: GeneratorState | None = None
) -> Iterator[GeneratorState]:
    """Yield the state after each step, from rest or from `state` on. Currents must be contiguous.

    u += current
    spike = +1 if u > trigger * positive, -1 if u < trigger * negative, else 0
    u -= the threshold that was crossed

    Looking these up in tables takes four launches a step.
    """
    for step, current in enumerate(currents):
        if not step:
            bounds, spent = threshold_tables(thresholds, current)
        charge = current if state is None else state.charge - spent[state.level] + current
        if thresholds.halving and state:  # The same spikes, and the tables stay.
            charge = 2 * charge
        if is_exported():  # ONNX has no search.
            state = GeneratorState((charge > bounds[0]).long() + (charge > bounds[1]).long(), charge)
        else:
            state = GeneratorState(torch.bucketize(charge, bounds, out_int32=True), charge)
        yield state


def generate_at_once(currents: Tensor, charge: Tensor, threshold: int) -> tuple[Tensor, Tensor]:
    """The spikes of `generate` with a trigger of one half, and the charge after them, without a loop over the steps.

    The currents [T, ...] must be whole, and at most an odd `threshold`. The spikes so far are then the total charge
    over the threshold, rounded, and no tie can occur.
    """
    totals = currents.cumsum(0) + charge
    counts = (totals / threshold).round_()
    return counts.diff(dim=0, prepend=torch.zeros_like(counts[:1])), totals[-1] - counts[-1] * threshold


def threshold_tables(thresholds: Thresholds, like: Tensor) -> tuple[Tensor, Tensor]:
    """The two charges above which a spike is not -1 and is +1, and the charge that a -1, 0 and +1 spend."""
    negative, positive, *_ = thresholds
    if not (isinstance(negative, Tensor) and isinstance(positive, Tensor)):
        return _fixed_tables(thresholds, like.dtype, like.device)
    # A bucket holds its upper bound, so the lower one moves down by the least amount.
    below = negative.nextafter(negative + negative)
    return torch.stack([below, positive]), torch.stack([negative, torch.zeros_like(negative), positive])


@cached_tables
def _fixed_tables(thresholds: Thresholds, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    negative, positive, trigger, _ = map(float, thresholds)
    bounds = np.array([trigger * negative, trigger * positive], str(dtype).removeprefix("torch."))
    bounds[0] = np.nextafter(bounds[0], -np.inf, dtype=bounds.dtype)
    return torch.tensor(bounds, device=device), torch.tensor([negative, 0, positive], dtype=dtype, device=device)


def to_output(signed: Tensor, image_ndim: int, settings: Settings) -> Tensor:
    """Signed spikes as they are or, with `on_off`, as booleans: all ON channels, then all OFF channels."""
    if not settings.on_off:
        return signed
    return torch.cat([signed > 0, signed < 0], on_off_axis(image_ndim, settings))


def spike_shape(image: Tensor, settings: Settings) -> list[int]:
    """The shape of the encoder's output."""
    dims = settings.dims_for(image.ndim)
    side, stride, _ = settings.block(dims)
    shape = [*image.shape[:-dims], *(laid_out_length(length, side, stride) for length in image.shape[-dims:])]
    if settings.on_off:
        shape[on_off_axis(image.ndim, settings)] *= 2
    return [settings.num_steps, *shape]
