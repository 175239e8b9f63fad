"""The one place that configures Numba."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

INLINED: dict[str, Any] = {"_nrt": False, "forceinline": True}
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))).digest()


class _Cache(FunctionCache):
    """Numba's own looks only at the file that defines a function, and lets every disk error through."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _SOURCES

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use. There is no fastmath, so results match torch's to the bit."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError, OSError):  # Neither the install directory nor the user's cache is writable.
        compiled._cache = _Cache(function)  # noqa: SLF001
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a part of an inner loop, which must not allocate. Counting the references to its arrays would stall it."""
    return numba.njit(error_model="numpy", **INLINED)(function)
