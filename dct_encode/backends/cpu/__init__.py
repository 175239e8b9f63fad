"""The back end for float32 on the CPU: Numba kernels, fused layers and event-driven convolutions.

The files in `loops/` are compiled, and are imported only when they are first needed.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...dispatch import Backend
from ...neuron import base
from ...neuron.lif import lif_step
from ...torch_utils.internals import is_traced
from ...torch_utils.tensors import narrow, widen
from .. import neurons
from . import encoder, fusion, phase_network, runtime


def run_steps(step: base.Step, currents: Tensor, state: Any, constants: Any) -> tuple[Tensor, Any]:
    """Replaces `neuron.base.run_steps`. A step function without a kernel, such as a subclass's, runs as written."""
    is_compiled_lif = step is lif_step and torch.compiler.is_compiling()
    if step not in neurons.STEPS_WITH_KERNELS or (is_traced() and not is_compiled_lif):
        return base.run_steps(step, currents, state, constants)
    launch = _launch_operator if is_compiled_lif else _launch
    spikes, end = neurons.run_steps(launch, step, widen(currents), state, constants)
    return narrow(spikes, currents), end


def _launch(
    name: str, inputs: list[Tensor], patterns: list[Tensor], outputs: list[Tensor], options: list[float]
) -> None:
    from .loops import neuron_loops

    arrays = (tuple(map(runtime.view, each)) for each in (inputs, patterns, outputs))
    tiles = runtime.tiles(inputs[0].shape[1])
    runtime.run(getattr(neuron_loops, name), tiles, inputs[0].numel(), *arrays, np.array(options, np.float32))


# For compiled graphs. Other calls avoid it, as its first use spends seconds importing the compiler.
_SCHEMA = "(str name, Tensor[] inputs, Tensor[] patterns, Tensor(a!)[] outputs, Scalar[] options) -> ()"
_launch_operator = torch.library.custom_op("dct_encode::neurons", _launch, mutates_args=["outputs"], schema=_SCHEMA)

BACKEND = Backend(
    runtime.accepts,
    {
        "distinct_currents": encoder.distinct_currents,
        "spike_trains": encoder.spike_trains,
        "run_steps": run_steps,
        "plan": fusion.plan,
        "output_totals": phase_network.output_totals,
    },
)
