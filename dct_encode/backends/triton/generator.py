"""The spike generator through its kernel."""

from __future__ import annotations

import torch
from torch import Tensor

from ...encoding import generator
from ...encoding.currents import Transform, distinct_currents
from ...encoding.generator import Thresholds, generate, threshold_tables, thresholds_for, to_output
from ...encoding.schedule import Cyclic, Schedule
from ...encoding.settings import Settings
from ...support.tables import cached_tables
from .launching import DTYPES, launch
from .self_check import if_trusted


def spike_trains(image: Tensor, transform: Transform, settings: Settings, dtype: torch.dtype) -> Tensor:
    """Replaces `encoding.generator.spike_trains`."""
    stored = dtype if dtype in DTYPES and not settings.on_off else torch.int8
    halving = settings.schedule == "phase"

    def run() -> Tensor:
        currents = distinct_currents(image, transform)
        thresholds = thresholds_for(settings, transform.schedule, lambda: currents)
        spikes = _signed_spikes(currents, transform.schedule, thresholds, stored)
        return to_output(spikes, image.ndim, settings).to(dtype)

    def matches() -> bool:
        return _matches_reference(image.device, stored, halving)

    result = if_trusted("the spike generator", image.device, (stored, halving), matches, run)
    return generator.spike_trains(image, transform, settings, dtype) if result is None else result


def _signed_spikes(currents: Tensor, schedule: Schedule, thresholds: Thresholds, dtype: torch.dtype) -> Tensor:
    spikes = currents.new_empty((schedule.steps, *currents.shape[1:]), dtype=dtype)
    tables = _rows(schedule, currents.device), *threshold_tables(thresholds, currents)
    arguments = schedule.steps, currents.contiguous(), *tables, spikes
    launch("generator", currents, currents[0].numel(), *arguments, HALVING=thresholds.halving)
    return spikes


@cached_tables
def _rows(schedule: Schedule, device: torch.device) -> Tensor:
    return torch.tensor([schedule.row(step) for step in range(schedule.steps)], dtype=torch.int32, device=device)


def _matches_reference(device: torch.device, dtype: torch.dtype, halving: bool) -> bool:
    random = torch.Generator().manual_seed(0)
    currents = (torch.rand(3, 700, generator=random, dtype=torch.float32, device="cpu") - 0.5).to(device)
    schedule = Cyclic(steps=7, frequencies=3, last_frequencies=3)
    thresholds = Thresholds(-0.3, 0.4, 0.5, halving)
    expected = torch.stack(list(generate(schedule.each_step(currents), thresholds))) - 1
    return _signed_spikes(currents, schedule, thresholds, dtype).equal(expected.to(dtype))
