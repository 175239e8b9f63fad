"""Measure a `SpikingNetwork`: accuracy against steps and frequencies, early exit, and energy."""

from .bits import membrane_bits
from .costs import EnergyReport, LayerCost, energy
from .latency import accuracy_per_frequency, accuracy_per_step, early_exit

__all__ = [
    "EnergyReport",
    "LayerCost",
    "accuracy_per_frequency",
    "accuracy_per_step",
    "early_exit",
    "energy",
    "membrane_bits",
]
