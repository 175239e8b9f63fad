"""Training runs that resume, and their optimisers."""

from .muon import muon
from .run import Run

__all__ = ["Run", "muon"]
