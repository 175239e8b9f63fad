"""Check an accelerator's values without stalling it at every call."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from .modes import is_captured

MOST_CALLS = 32
MOST_SECONDS = 10
MOST_KINDS = 8


class DeferredValues:
    """Keeps a small tensor from each call on its device, and hands them all over now and then.

    That is at the first call of a kind, such as a shape, and then after 32 calls or 10 seconds.
    """

    def __init__(self) -> None:
        self._waiting: defaultdict[torch.device, list[Tensor]] = defaultdict(list)
        self._kinds: set[Hashable] = set()
        self._read_at = time.monotonic()

    def add(self, value: Tensor, kind: Hashable = None) -> Tensor | None:
        """When they are due: the values since the last time, this one last, stacked on the CPU."""
        if is_captured(value.device):
            return None
        self._waiting[value.device].append(value)
        is_new = kind not in self._kinds and len(self._kinds) < MOST_KINDS
        is_late = len(self._waiting[value.device]) >= MOST_CALLS or time.monotonic() - self._read_at > MOST_SECONDS
        if not (is_new or is_late):
            return None
        if is_new:
            self._kinds.add(kind)
        self._read_at = time.monotonic()
        waiting = self._waiting.pop(value.device, [value])  # Another thread may have taken them.
        return torch.stack(waiting).cpu()

    def __reduce__(self) -> tuple[Any, ...]:
        return DeferredValues, ()  # A copy or a pickle holds no device's memory.
