"""The phase-coded recipe: measure the ANN, put neurons before its weights, and choose when each of them fires."""

from .recipe import DEFAULT_TOLERANCE, convert_to_phase

__all__ = ["DEFAULT_TOLERANCE", "convert_to_phase"]
