"""A cache for the tables that depend on an input's size, bounded in bytes."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch

from .modes import is_traced, is_transformed

MAX_ENTRIES = 16
MAX_BYTES = 2**24  # For each function, beside its latest result.

Build = TypeVar("Build", bound=Callable[..., Any])


def cached_tables(build: Build) -> Build:
    """Remember a function's tensors, except the fake or wrapped ones that it makes for a tracer or `torch.func`."""
    kept: OrderedDict[tuple[Any, ...], tuple[Any, int]] = OrderedDict()
    lock = threading.Lock()

    @wraps(build)
    def tables(*arguments: Any) -> Any:
        if is_traced() or is_transformed():
            return build(*arguments)
        if entry := kept.get(arguments):
            return entry[0]
        with torch.inference_mode(False):  # They may later meet autograd.
            result = build(*arguments)
        with lock:
            while len(kept) >= MAX_ENTRIES or sum(size for _, size in kept.values()) > MAX_BYTES:
                kept.popitem(last=False)
            kept[arguments] = result, _bytes_in(result)
        return result

    return cast(Build, tables)


def _bytes_in(value: Any) -> int:
    if hasattr(value, "nbytes"):
        return value.nbytes
    parts = value if isinstance(value, tuple | list) else getattr(value, "__dict__", {}).values()
    return sum(map(_bytes_in, parts))
