"""From a float network to one of whole numbers. `quantize.py` reads from top to bottom."""

from .quantize import quantize

__all__ = ["quantize"]
