"""One file for each family of layers, which says how they are recognised, run, folded, saved and costed."""

from . import activation, integer, resizing, totals, weighted  # noqa: F401  # Importing a family registers its kinds.
from .arithmetic import Add, Affine
from .dropout import LockedDropout
from .kind import is_weighted, kind_of
from .pooling import AvgPool2d, Mean, RateMaxPool
from .shape import Concat, Reshape
from .sized import SizeDependent

__all__ = [
    "Add",
    "Affine",
    "AvgPool2d",
    "Concat",
    "LockedDropout",
    "Mean",
    "RateMaxPool",
    "Reshape",
    "SizeDependent",
    "is_weighted",
    "kind_of",
]
