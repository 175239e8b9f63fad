"""Everything that only makes the library faster. Deleting this package would change no result but for rounding."""

from ..dispatch import BACKENDS
from . import cpu, triton

BACKENDS.extend([cpu.BACKEND, triton.BACKEND])
