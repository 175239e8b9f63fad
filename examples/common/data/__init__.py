"""Data sets, in memory as bytes."""

from .augmentation import crop_and_flip, distort, shift
from .sources import SOURCES, load
from .splits import Batch, Split, to_signed

__all__ = ["SOURCES", "Batch", "Split", "crop_and_flip", "distort", "load", "shift", "to_signed"]
