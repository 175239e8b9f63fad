"""Export a quantised network with its encoder as plain C."""

from .files import CReport, to_c

__all__ = ["CReport", "to_c"]
