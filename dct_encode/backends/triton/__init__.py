"""The back end for NVIDIA's and AMD's GPUs: one Triton kernel takes a block of neurons through all steps."""

from ...support.backend import Backend
from . import generator, neurons
from .launching import accepts

BACKEND = Backend(accepts, {"run_steps": neurons.run_steps, "spike_trains": generator.spike_trains})
