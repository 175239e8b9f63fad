"""Run a function that releases the GIL on several threads.

Numba's own `parallel=True` is avoided: its OpenMP layer kills forked DataLoader workers, and its
workqueue layer is not thread-safe.
"""

from __future__ import annotations

import contextlib
import ctypes
import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch

_IMPORTING_PROCESS = os.getpid()
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def on_threads(drain: Callable[[], None], threads: int) -> None:
    """Call `drain` on this thread and up to `threads - 1` others. Any one call must be able to do all the work."""
    # OpenMP's threads do not survive a fork, and waiting for them would hang.
    maybe_forked = os.getpid() != _IMPORTING_PROCESS or multiprocessing.parent_process() is not None
    openmp = None if maybe_forked else _torch_openmp()
    if openmp:
        _on_torch_threads(openmp, drain, threads)
    else:
        _on_own_threads(drain, threads)


def _on_torch_threads(openmp: ctypes.CDLL, drain: Callable[[], None], threads: int) -> None:
    """Torch's threads spin for a while after each operation, so borrowing them beats competing with them."""
    errors: list[BaseException] = []

    def member(_: object) -> None:
        try:
            drain()
        except BaseException as error:  # It cannot cross the C frame, and would be lost.
            errors.append(error)

    openmp.GOMP_parallel(_CALLBACK(member), None, threads, 0)
    if errors:
        raise errors[0]


def _on_own_threads(drain: Callable[[], None], threads: int) -> None:
    helpers = []
    with contextlib.suppress(RuntimeError):  # No thread starts while Python exits.
        for _ in range(threads - 1):
            helpers.append(_pool(os.getpid()).submit(drain))
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@cache
def _torch_openmp() -> ctypes.CDLL | None:
    """GNU OpenMP, if torch has already loaded it."""
    if sys.platform == "linux" and torch.backends.openmp.is_available():
        with contextlib.suppress(OSError):
            return ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
    return None


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, as a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"dct_encode-{process}")
