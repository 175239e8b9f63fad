"""The LIF, its surrogate gradient and its kernel."""

from .lif import LIF, Neurons

__all__ = ["LIF", "Neurons"]
