"""Training runs that resume, their optimisers and their records."""

from .muon import muon
from .precision import bfloat16_where_fast
from .provenance import provenance
from .rates import falling, relative_adam
from .run import Run

__all__ = ["Run", "bfloat16_where_fast", "falling", "muon", "provenance", "relative_adam"]
