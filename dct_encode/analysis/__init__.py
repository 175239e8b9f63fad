"""Measure a `SpikingNetwork`: accuracy against steps and frequencies, early exit, and energy."""

from .bits import membrane_bits
from .costs import energy
from .latency import accuracy_per_frequency, accuracy_per_step, early_exit
from .report import EnergyReport, LayerCost

__all__ = [
    "EnergyReport",
    "LayerCost",
    "accuracy_per_frequency",
    "accuracy_per_step",
    "early_exit",
    "energy",
    "membrane_bits",
]
