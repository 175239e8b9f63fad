"""Data sets, in memory as bytes."""

from .sources import SOURCES, load
from .splits import Batch, Split, crop_and_flip, to_signed

__all__ = ["SOURCES", "Batch", "Split", "crop_and_flip", "load", "to_signed"]
