"""Data sets, in memory as bytes."""

from .augmentation import crop_and_flip, distort, resize, resized_crop_and_flip, shift, shift_and_distort
from .sources import SOURCES, load
from .splits import Batch, Split, standardised, to_signed

__all__ = [
    "SOURCES",
    "Batch",
    "Split",
    "crop_and_flip",
    "distort",
    "load",
    "resize",
    "resized_crop_and_flip",
    "shift",
    "shift_and_distort",
    "standardised",
    "to_signed",
]
