"""Split a kernel's work into tiles and tasks."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

import torch

from .threads import on_threads

TILE = 2048  # Neurons taken through all steps together, few enough to stay in cache.
LANES = 16  # Floats in a cache line, which the kernels handle as one vector.
INTEGER_LANES = 32  # int8 weights that are widened to 16 bits, and added as one vector.
WORK_PER_THREAD = 2**18  # Below this many elements, waking a thread costs more than it saves.
TASKS_PER_THREAD = 2


def tiles(length: int) -> int:
    """How many tiles cover a row."""
    return -(-length // TILE)


def threads_for(work: int) -> int:
    """How many threads are worth waking for this many elements."""
    return max(1, min(torch.get_num_threads(), work // WORK_PER_THREAD))


def run(loop: Callable[..., None], units: int, work: int, *arguments: Any) -> None:
    """Call `loop(first, last, *arguments)` over `range(units)`, on up to `torch.get_num_threads()` threads."""
    threads = min(threads_for(work), units)
    if threads <= 1:
        loop(0, units, *arguments)
        return
    count = min(units, threads * TASKS_PER_THREAD)
    # Threads start far apart, or they would wait for each other to fault in the same huge page.
    order = sorted(range(count), key=lambda task: task % TASKS_PER_THREAD)
    tasks = deque((units * task // count, units * (task + 1) // count) for task in order)

    def drain() -> None:
        while True:
            try:
                first, last = tasks.popleft()
            except IndexError:
                return
            loop(first, last, *arguments)

    on_threads(drain, threads)
