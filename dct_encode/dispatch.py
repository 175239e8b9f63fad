"""The seam between the plain torch code and whatever computes the same faster.

The library is written as reference functions in plain torch. A back end offers replacements for some of them, and
`fastest` is the one place that picks. Nothing outside `backends/` knows what a back end is made of.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

from torch import Tensor

from .torch_utils.internals import ALL_FOUND, Function


class Backend(NamedTuple):
    """Replacements for reference functions, by those functions' names, and a test of the tensors that they take."""

    accepts: Callable[[Tensor], bool]
    replacements: dict[str, Callable[..., Any]]


BACKENDS: list[Backend] = []
"""In order of preference. Importing `dct_encode` fills it."""


def fastest(reference: Function, x: Tensor, enabled: bool = True) -> Function:
    """A back end's replacement for `reference` on tensors like `x`, or else `reference` itself.

    `enabled` is the user's `fused` option.
    """
    if enabled and ALL_FOUND:
        for backend in BACKENDS:
            if reference.__name__ in backend.replacements and backend.accepts(x):
                return cast(Function, backend.replacements[reference.__name__])
    return reference
