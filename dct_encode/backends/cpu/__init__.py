"""The back end for float32 on the CPU: the C in `kernels/`, and the Python that hands it tensors."""

from typing import Any

import torch
from torch import Tensor

from ...dispatch import Backend
from ...neuron import base
from ...neuron.general_step import general_step
from ...neuron.lif import lif_step
from ...torch_utils.internals import is_traced
from ...torch_utils.tensors import narrow, widen
from .. import neurons
from . import encoder, fusion, general, library, phase_network


def run_steps(step: base.Step, currents: Tensor, state: Any, constants: Any) -> tuple[Tensor, Any]:
    """Replaces `neuron.base.run_steps`. A step function without a kernel, such as a subclass's, runs as written."""
    if step is general_step and not is_traced() and general.has_kernel(currents, constants):
        outputs, state = general.run_steps(widen(currents), state, constants)
        return narrow(outputs, currents), state
    is_compiled_lif = step is lif_step and torch.compiler.is_compiling()
    if not (is_compiled_lif or (step in neurons.STEPS_WITH_KERNELS and not is_traced())):
        return base.run_steps(step, currents, state, constants)
    launch = _launch_operator if is_compiled_lif else _launch
    spikes, end = neurons.run_steps(launch, step, widen(currents), state, constants)
    return narrow(spikes, currents), end


def _launch(
    name: str, inputs: list[Tensor], patterns: list[Tensor], outputs: list[Tensor], options: list[float]
) -> None:
    currents = inputs[0]
    sources = map(library.readable, inputs + patterns)
    library.call(name, library.threads_for(currents.numel()), *currents.shape, *sources, *outputs, *options)


# For compiled graphs. Other calls avoid it, as its first use spends seconds importing the compiler.
_SCHEMA = "(str name, Tensor[] inputs, Tensor[] patterns, Tensor(a!)[] outputs, Scalar[] options) -> ()"
_launch_operator = torch.library.custom_op("dct_encode::neurons", _launch, mutates_args=["outputs"], schema=_SCHEMA)

BACKEND = Backend(
    library.accepts,
    {
        "distinct_currents": encoder.distinct_currents,
        "spike_trains": encoder.spike_trains,
        "run_steps": run_steps,
        "plan": fusion.plan,
        "output_totals": phase_network.output_totals,
    },
)
