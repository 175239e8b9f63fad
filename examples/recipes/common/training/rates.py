"""Learning rates."""

from __future__ import annotations

WARM_UP_EPOCHS = 0.1


def falling(epoch: float, epochs: int, first: float = 1, last: float = 0) -> float:
    """A factor that warms up, and falls in a line from `first` to `last`."""
    return min(1, 0.05 + epoch / WARM_UP_EPOCHS) * (first + (last - first) * epoch / epochs)
