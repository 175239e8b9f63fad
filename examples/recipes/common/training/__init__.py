"""Training runs that resume, their optimisers and their records. The loop and optimisers are the library's own."""

from dct_encode.training.optimizers import bfloat16_where_fast, muon, relative_adam

from .provenance import provenance
from .rates import falling
from .run import Run

__all__ = ["Run", "bfloat16_where_fast", "falling", "muon", "provenance", "relative_adam"]
