"""Training runs that resume."""

from .run import Run

__all__ = ["Run"]
