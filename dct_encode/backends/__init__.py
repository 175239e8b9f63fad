"""Everything that only makes the library faster. Deleting this package would change no result but for rounding."""

from ..support.backend import BACKENDS
from . import batched, cpu, triton

BACKENDS.extend([cpu.BACKEND, cpu.FLOAT64_BACKEND, triton.BACKEND, batched.BACKEND])
