"""The graph of layers, the module that runs it, and its file."""

from .module import SpikingNetwork

__all__ = ["SpikingNetwork"]
