"""Spiking neurons in plain torch: one file for each kind."""

from .base import NEURON_KINDS, Neuron, SpikingLayer
from .lif import LIF
from .phase import PhaseNeuron
from .qcfs import QCFS
from .signed import SignedIF

__all__ = ["LIF", "NEURON_KINDS", "QCFS", "Neuron", "PhaseNeuron", "SignedIF", "SpikingLayer"]
