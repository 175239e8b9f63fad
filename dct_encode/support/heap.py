"""Keep long loops from growing the C library's heap."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from typing import TypeVar

ROUNDS_PER_TRIM = 32

Item = TypeVar("Item")


def trimming(items: Iterable[Item]) -> Iterator[Item]:
    """The items, with the heap's free pages handed back now and then.

    A loop that keeps something small from each round splits glibc's free blocks, and would otherwise grow by gigabytes.
    """
    for count, item in enumerate(items, 1):
        yield item
        if count % ROUNDS_PER_TRIM == 0 and sys.platform == "linux" and hasattr(libc(), "malloc_trim"):
            libc().malloc_trim(0)


@cache
def libc() -> ctypes.CDLL:
    """The C library of this process, on Linux."""
    return ctypes.CDLL(None)
