"""The back end for float32 on the CPU: Numba kernels, fused layers and event-driven convolutions.

The files in `loops/` are compiled, and are imported only when they are first needed.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...dispatch import Backend
from ...encoding import generator
from ...encoding.generator import Thresholds, thresholds_for, to_output
from ...encoding.settings import Settings
from ...encoding.transform import Transform
from ...neuron import base
from ...neuron.lif import lif_step
from ...torch_utils.internals import is_traced
from ...torch_utils.tensors import cached_tables, narrow, widen
from .. import neurons
from . import fusion, phase_network, runtime


def distinct_currents(image: Tensor, transform: Transform) -> Tensor:
    """Replaces `encoding.transform.distinct_currents`."""
    if not runtime.repays("currents", runtime.step_seconds(len(transform.schedule.weights), image.numel())):
        return transform.distinct_currents(image)
    from .loops import step_loops

    out = runtime.empty(len(transform.schedule.weights), *_laid_out(image, transform))
    return _run(step_loops.distinct_currents, image, transform, out)


def spike_trains(image: Tensor, transform: Transform, settings: Settings, dtype: torch.dtype) -> Tensor:
    """Replaces `encoding.generator.spike_trains`."""
    if not runtime.repays("encoder", runtime.step_seconds(transform.schedule.steps, image.numel())):
        return generator.spike_trains(image, transform, settings, dtype)
    thresholds = thresholds_for(settings, transform.schedule, lambda: distinct_currents(image, transform))
    as_floats = dtype == torch.float32 and not settings.on_off
    spikes = _signed_spikes(image, transform, thresholds, torch.float32 if as_floats else torch.int8)
    return to_output(spikes, image.ndim, settings).to(dtype)


def _signed_spikes(image: Tensor, transform: Transform, thresholds: Thresholds, dtype: torch.dtype) -> Tensor:
    """The transform and `generate` in one pass, as float32 or int8."""
    from .loops import step_loops

    negative, positive, trigger, halving = map(float, thresholds)
    levels = np.array([negative, positive, trigger * negative, trigger * positive, 1 + halving], np.float32)
    steps = transform.schedule.steps
    rows = np.fromiter(map(transform.schedule.row, range(steps)), np.uint32, steps)
    out = runtime.empty(steps, *_laid_out(image, transform), dtype=dtype)
    return _run(step_loops.spikes, image, transform, out, rows, levels)


def _laid_out(image: Tensor, transform: Transform) -> tuple[int, ...]:
    shape = transform.blocks.shape
    return *image.shape[: -len(shape)], *shape


def _run(loop: Callable[..., None], image: Tensor, transform: Transform, out: Tensor, *extra: Any) -> Tensor:
    flat = runtime.view(out).reshape(len(out), -1, math.prod(transform.blocks.shape))
    planes = runtime.view(image.contiguous()).reshape(flat.shape[1], -1)
    units = len(planes) * runtime.tiles(flat.shape[2])
    runtime.run(loop, units, flat.size, planes, _tables(transform), *extra, flat)
    return out


@cached_tables
def _tables(transform: Transform) -> tuple[Any, ...]:
    blocks = transform.blocks
    # Unsigned indices spare Numba its check for negative ones.
    indices = (
        table.view(np.uint64) for table in (*map(runtime.view, (blocks.source, blocks.block_of)), blocks.place_of)
    )
    matrices = transform.analysis, transform.synthesis, transform.schedule.weights
    return *indices, *(np.ascontiguousarray(matrix, np.float32) for matrix in matrices)


def run_steps(step: base.Step, currents: Tensor, state: Any, constants: Any) -> tuple[Tensor, Any]:
    """Replaces `neuron.base.run_steps`. A step function without a kernel, such as a subclass's, runs as written."""
    is_compiled_lif = step is lif_step and torch.compiler.is_compiling()
    if not (is_compiled_lif or (step in neurons.STEPS_WITH_KERNELS and not is_traced() and _repays(step, currents))):
        return base.run_steps(step, currents, state, constants)
    launch = _launch_operator if is_compiled_lif else _launch
    spikes, end = neurons.run_steps(launch, step, widen(currents), state, constants)
    return narrow(spikes, currents), end


def _repays(step: base.Step, currents: Tensor) -> bool:
    seconds = runtime.step_seconds(len(currents), currents[0].numel())
    return runtime.repays(step.__name__, seconds, is_repeated=currents.requires_grad)


def _launch(
    name: str, inputs: list[Tensor], patterns: list[Tensor], outputs: list[Tensor], options: list[float]
) -> None:
    from .loops import step_loops

    arrays = (tuple(map(runtime.view, each)) for each in (inputs, patterns, outputs))
    tiles = runtime.tiles(inputs[0].shape[1])
    runtime.run(getattr(step_loops, name), tiles, inputs[0].numel(), *arrays, np.array(options, np.float32))


# For compiled graphs. Other calls avoid it, as its first use spends seconds importing the compiler.
_SCHEMA = "(str name, Tensor[] inputs, Tensor[] patterns, Tensor(a!)[] outputs, Scalar[] options) -> ()"
_launch_operator = torch.library.custom_op("dct_encode::neurons", _launch, mutates_args=["outputs"], schema=_SCHEMA)

BACKEND = Backend(
    runtime.accepts,
    {
        "distinct_currents": distinct_currents,
        "spike_trains": spike_trains,
        "run_steps": run_steps,
        "plan": fusion.plan,
        "output_totals": phase_network.output_totals,
    },
)
