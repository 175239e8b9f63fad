"""Training runs that resume, their optimisers and their records."""

from .muon import muon
from .provenance import provenance
from .run import Run

__all__ = ["Run", "muon", "provenance"]
