"""The one place that configures Numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use. There is no fastmath, so results match torch's to the bit."""
    try:
        return numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # Neither the install directory nor the user's cache is writable.
        return numba.njit(nogil=True, error_model="numpy")(function)
