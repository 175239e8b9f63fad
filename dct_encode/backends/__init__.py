"""Everything that only makes the library faster. Deleting this package would change no result but for rounding."""

from ..support.backend import BACKENDS
from . import cpu

BACKENDS.append(cpu.BACKEND)
