"""Train a few-step spiking network from nothing. `recipe.py` reads from top to bottom."""

from .recipe import fit

__all__ = ["fit"]
