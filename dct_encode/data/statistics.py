"""Summarise any amount of data in bounded memory."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..torch_utils.tensors import widen

SAMPLE_STRIDE = 257  # A prime, so that it does not keep step with image rows.
SIGNIFICANT_Z = 3  # Standard errors.
CHUNK = 2**16  # Values compared at once, few enough that they and their masks stay in cache.


class Reservoir:
    """A uniform sample of at most `capacity` rows, in their order of arrival."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.columns: list[Tensor] = []
        self._keys = torch.empty(0, device="cpu")
        self._random = torch.Generator().manual_seed(0)

    def add(self, *columns: Tensor) -> None:
        """Offer rows; the same rows are kept of every column."""
        keys = torch.cat([self._keys, torch.rand(len(columns[0]), generator=self._random, device="cpu")])
        held = self.columns or [column[:0] for column in columns]
        joined = [torch.cat(pair) for pair in zip(held, columns, strict=True)]
        kept = keys.topk(min(self.capacity, len(keys)), sorted=False).indices.sort().values
        self._keys = keys[kept]
        self.columns = [column[kept] for column in joined]


class Distribution:
    """Percentiles of a stream of values: exact up to `capacity` values, then of a random share."""

    def __init__(self, capacity: int = 2**23) -> None:
        self.largest = -math.inf
        self._capacity = capacity
        self._share = 1.0
        self._count = 0
        self._parts: list[Tensor] = []
        self._random = torch.Generator().manual_seed(0)

    def add(self, values: Tensor) -> None:
        """Take in values of any shape."""
        self.largest = float(np.maximum(self.largest, values.max().item()))  # Unlike max, keeps a NaN.
        self._parts.append(self._thin(values.detach().flatten(), self._share))
        self._count += len(self._parts[-1])
        if self._count > self._capacity:
            share = self._capacity / 2 / self._count
            self._parts = [self._thin(torch.cat(self._parts), share)]
            self._share = self._share * share
            self._count = len(self._parts[0])

    def percentile(self, percent: float) -> float:
        """The percentile of all values so far; 100 is the exact maximum."""
        return self.largest if percent == 100 else float(percentile(torch.cat(self._parts), percent))

    def _thin(self, values: Tensor, share: float) -> Tensor:
        if share == 1:
            return values.clone()
        count = math.floor(len(values) * share + torch.rand((), generator=self._random, device="cpu"))
        return values[torch.randint(len(values), (count,), generator=self._random, device="cpu")]


def percentile(values: Tensor, percent: float) -> Tensor:
    """NumPy's linear percentile, exactly, without the 2^24 limit of `torch.quantile`."""
    values = widen(values.flatten())
    position = percent / 100 * (len(values) - 1)
    ranks = [math.floor(position), math.ceil(position)]
    if values.is_cpu:
        below, above = torch.from_numpy(_select(values.numpy(), ranks))
    else:
        ordered = values.sort().values  # Older versions of torch have no `kthvalue` on MPS.
        below, above = (ordered[rank] for rank in ranks)
    return torch.lerp(below, above, position - ranks[0])


def _select(values: NDArray[Any], ranks: list[int]) -> NDArray[Any]:
    """The values of two adjacent ranks. A sample brackets them first, so that only a sliver needs ordering."""
    if len(values) > SAMPLE_STRIDE**2:
        sample = np.sort(values[::SAMPLE_STRIDE])
        centre = ranks[0] // SAMPLE_STRIDE
        margin = 2 * math.isqrt(len(sample))
        low, high = sample.take([centre - margin, centre + margin], mode="clip")
        skipped, sliver = _between(values, low, high)
        if skipped <= ranks[0] and ranks[1] < skipped + len(sliver):
            values = sliver
            ranks = [rank - skipped for rank in ranks]
    return np.partition(values, ranks)[ranks]


def _between(values: NDArray[Any], low: float, high: float) -> tuple[int, NDArray[Any]]:
    """How many values lie below `low`, and the ones from there up to `high`."""
    skipped = len(values)
    parts = []
    for start in range(0, len(values), CHUNK):
        chunk = values[start : start + CHUNK]
        reached = chunk >= low
        skipped -= int(np.count_nonzero(reached))
        parts.append(chunk.compress(reached & (chunk <= high)))
    return skipped, np.concatenate(parts)


def lead(first: Tensor, second: Tensor) -> float:
    """By how many standard errors the first of two classifiers leads, from which samples each got right (McNemar)."""
    wins = int((first & ~second).sum())
    losses = int((second & ~first).sum())
    return (wins - losses) / math.sqrt(max(1, wins + losses))
