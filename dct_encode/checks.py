"""Argument checks that every part of the library shares."""

import inspect
import math
import operator
import os
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

_NOT_THE_USER = ("dct_encode", "torch", "contextlib", "snntorch", "spikingjelly")
_NAMES_SHOWN = 3


def checked_int(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, or say why it is not an integer of at least `minimum`."""
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or number < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but got {value!r}.")
    return number


def one_of(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse a value that is not among `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in this library or in torch the call is."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)


class UnsupportedError(Exception):
    """A layer cannot be converted, imported, quantised or exported. The message says why, and what to do instead."""


class Refusals:
    """Collects the layers that are in the way, so that one error can name them all."""

    def __init__(self) -> None:
        self._names: defaultdict[str, defaultdict[str, list[str]]] = defaultdict(lambda: defaultdict(list))

    def add(self, name: str, kind: str, reason: str) -> None:
        """Note one layer."""
        self._names[reason][kind].append(name)

    @contextmanager
    def catching(self, name: str, kind: str) -> Iterator[None]:
        """Note this layer if the block raises `UnsupportedError`, and go on after the block."""
        try:
            yield
        except UnsupportedError as error:
            self.add(name, kind, str(error))

    def raise_if_any(self, lead: str) -> None:
        """Raise a `ValueError` with a line for each reason."""
        if self._names:
            raise ValueError("\n".join(f"{lead} {listed(names)}. {reason}" for reason, names in self._names.items()))


def listed(names_by_type: Mapping[str, list[str]]) -> str:
    """Layers for a message: a few by name, and many by their number and the first one's name."""
    if sum(map(len, names_by_type.values())) <= _NAMES_SHOWN:
        return ", ".join(f"'{name}' ({kind})" for kind, names in names_by_type.items() for name in names)
    return ", ".join(
        f"'{names[0]}' ({kind})" + f" and {len(names) - 1} more like it" * (len(names) > 1)
        for kind, names in names_by_type.items()
    )


def fits_in_memory(shape: Sequence[int], item_bytes: int, advice: str) -> None:
    """Refuse a tensor larger than this machine's memory, before the system kills the process for it."""
    size = math.prod(shape) * item_bytes
    if size > MEMORY_BYTES:
        raise ValueError(
            f"A tensor of shape {list(shape)} would take {size / 1e9:,.1f} GB, but this machine has "
            f"{MEMORY_BYTES / 1e9:,.1f} GB of memory. {advice}"
        )


def _memory_bytes() -> float:
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows, whose allocator refuses such a size itself.
        return math.inf
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_bytes()))  # A container's share.
    except (OSError, ValueError):
        return physical


MEMORY_BYTES = _memory_bytes()
