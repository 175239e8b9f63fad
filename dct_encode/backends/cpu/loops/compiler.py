"""The one place that configures Numba, and that names its private parts. Without those, torch's code runs."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import cgutils  # noqa: F401
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numpy.typing import NDArray

Array = NDArray[Any]

IS_ON = not numba.config.DISABLE_JIT
_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
REGISTER_LANES = 16 if "+avx512f" in _FEATURES else 8 if "+avx2" in _FEATURES else 4  # Floats in one instruction.
MAX_GROUPS = {16: 8, 8: 6, 4: 3}[REGISTER_LANES]  # The groups of 16 lanes that the registers hold, with a few to spare.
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
    return numba.njit(error_model="numpy", _nrt=False, forceinline=True)(function)
