"""The back end for float32 on the CPU: Numba kernels, fused layers and sparse convolutions."""

from ...support.backend import Backend
from . import dct, encoder, fusion, neurons, phase_network
from .kernels import accepts

BACKEND = Backend(
    accepts,
    {
        "distinct_currents": encoder.distinct_currents,
        "spike_trains": encoder.spike_trains,
        "run_steps": neurons.run_steps,
        "plan": fusion.plan,
        "output_windows": phase_network.output_windows,
    },
)
FLOAT64_BACKEND = Backend(dct.accepts, {"whole_dct": dct.whole_dct})
