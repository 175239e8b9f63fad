"""How much of each frequency enters the generator at each step.

A schedule is a [steps, frequencies] weight matrix. Only its distinct rows are stored, so it is as
small for a billion steps as for sixteen.
"""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .settings import CYCLIC_IF_IT_FITS, Settings

LEAD = 5 / 3  # The first step's share of a whitened image, in even shares. Early answers live on it.


@dataclass(frozen=True)
class Schedule:
    """What every schedule has."""

    steps: int
    frequencies: int
    period: int  # The steps over which one whole image enters. One over it is the default threshold.

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """The distinct rows of the weight matrix."""
        raise NotImplementedError

    @property
    def is_all_at_once(self) -> bool:
        """Whether all frequencies have the same share of each step, so that each current is a share of its pixel."""
        return False

    def row(self, step: int) -> int:
        """The row of `weights` that this step uses."""
        raise NotImplementedError

    def readable(self, steps: int) -> tuple[int, float]:
        """How many of the first `steps` to decode, and how many images' worth of charge they carry."""
        raise NotImplementedError

    def each_step(self, distinct: Tensor) -> Iterator[Tensor]:
        """Each step's current, from the currents [row, ...] of the distinct rows."""
        rows = distinct.unbind()
        return (rows[self.row(step)] for step in range(self.steps))


@dataclass(frozen=True)
class Cyclic(Schedule):
    """The paper's: component `t % frequencies` enters whole at step `t`."""

    last_frequencies: int

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """The distinct rows; a last row of zeros serves the steps whose frequency is dropped."""
        return np.eye(self.frequencies + (self.last_frequencies < self.frequencies), self.frequencies)

    def row(self, step: int) -> int:
        cycle, frequency = divmod(step, self.frequencies)
        dropped = cycle == (self.steps - 1) // self.frequencies and frequency >= self.last_frequencies
        return self.frequencies if dropped else frequency

    def readable(self, steps: int) -> tuple[int, float]:
        cycles = max(1, steps // self.frequencies)
        return min(steps, cycles * self.frequencies), cycles


@dataclass(frozen=True)
class Progressive(Schedule):
    """Frequencies enter during the first quarter of the steps; each is paid out evenly over the rest."""

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """The distinct rows: one for each step at which a frequency enters."""
        entries = np.array(self._entries)
        return (entries <= np.array(self._changes)[:, None]) / (self.steps - entries)

    @property
    def is_all_at_once(self) -> bool:
        return self._changes == [0]

    def row(self, step: int) -> int:
        return bisect.bisect_right(self._changes, step) - 1

    def readable(self, steps: int) -> tuple[int, float]:
        return steps, steps / self.steps

    @cached_property
    def _entries(self) -> list[int]:
        # Never slower than a frequency per step: a blurred start that grew with the steps would leave
        # spikes that no number of later steps can take back.
        window = min(math.ceil(self.steps / 4), self.frequencies)
        return [frequency * window // self.frequencies for frequency in range(self.frequencies)]

    @cached_property
    def _changes(self) -> list[int]:
        return sorted(set(self._entries))


@dataclass(frozen=True)
class AllAtOnce(Schedule):
    """All frequencies enter at the first step, which carries the share `first`. The others share the rest evenly."""

    first: float

    @cached_property
    def weights(self) -> NDArray[np.float64]:
        """The distinct rows: the first step's, and that of all others."""
        shares = [self.first, (1 - self.first) / (self.steps - 1)] if self.steps > 1 else [self.first]
        return np.outer(shares, np.ones(self.frequencies))

    @property
    def is_all_at_once(self) -> bool:
        return True

    def row(self, step: int) -> int:
        return min(step, 1)

    def readable(self, steps: int) -> tuple[int, float]:
        return steps, float(self.weights[0, 0] + self.weights[-1, 0] * (steps - 1))


def choose(settings: Settings, dims: int) -> Schedule:
    """The schedule asked for; by default progressive, unless an option needs a cycle."""
    *_, frequencies = settings.block(dims)
    steps = settings.num_steps
    if settings.schedule == "phase":  # The first spike stands for half of the range, and each later one for half again.
        return AllAtOnce(steps, frequencies, period=2, first=1)
    if settings.whiten:
        return AllAtOnce(steps, frequencies, period=steps, first=min(1, LEAD / steps))
    cycle_fits = settings.schedule == CYCLIC_IF_IT_FITS and steps >= frequencies
    if settings.schedule == "cyclic" or settings.last_frequencies or cycle_fits:
        return Cyclic(steps, frequencies, period=frequencies, last_frequencies=settings.last_frequencies or frequencies)
    return Progressive(steps, frequencies, period=steps)
