"""One file for each family of layers, which says how they are recognised, run, folded, saved and costed."""

# Importing a family registers its kinds.
from . import activation, arithmetic, integer, operations, pooling, shape, sized, totals, weighted  # noqa: F401
