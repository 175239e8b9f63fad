"""Time and peak memory, taken the same way for every contender."""

from __future__ import annotations

import ctypes
import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

Work = Callable[[], object]
M_MMAP_THRESHOLD = -3


def median_ms(contenders: dict[str, Work], rounds: int, calls: int = 1) -> dict[str, float]:
    """Each contender's median time per call. They take turns, and the first round does not count."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, work in contenders.items():
            start = time.perf_counter()
            for _ in range(calls):
                work()
            times[name].append((time.perf_counter() - start) / calls * 1000)
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def peak_mb(build: Callable[..., Work], warm_up: tuple[Any, ...], arguments: tuple[Any, ...]) -> float:
    """How far one call of `build(*arguments)` raises a new process's resident memory. Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak_mb, build, warm_up, arguments).result()


def _peak_mb(build: Callable[..., Work], warm_up: tuple[Any, ...], arguments: tuple[Any, ...]) -> float:
    libc = ctypes.CDLL(None)
    libc.mallopt(M_MMAP_THRESHOLD, 2**16)  # Freed tensors go straight back, so that only live ones count.
    build(*warm_up)()  # A tiny case loads the code, which would otherwise count as memory.
    work = build(*arguments)
    libc.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status_mb("VmRSS")
    work()
    return _status_mb("VmHWM") - before


def _status_mb(field: str) -> float:
    (kilobytes,) = re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024 / 1e6
