"""The back end for NVIDIA's and AMD's GPUs: one Triton kernel takes a block of neurons through all steps."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...dispatch import Backend
from ...encoding import generator
from ...encoding.generator import Thresholds, generate, threshold_tables, thresholds_for, to_output
from ...encoding.schedule import Cyclic, Schedule
from ...encoding.settings import Settings
from ...encoding.transform import Transform, distinct_currents
from ...neuron import base
from ...neuron.general_step import GeneralConstants, general_step
from ...neuron.lif import RESETS, LIFConstants, LIFState, lif_step
from ...neuron.phase import PhaseConstants, PhaseState
from ...neuron.signed import SignedConstants, SignedState, signed_step
from ...neuron.surrogates import Surrogate
from ...torch_utils.tensors import cached_tables
from .. import neurons
from .launching import DTYPES, accepts, if_trusted, launch
from .whitening import whiten, with_plain_drawings

MAX_PHASE_LENGTH = 126  # A later spike's weight is no normal float32.
TRIAL_SHAPE = (5, 3, 7, 31)  # More than a block, and no multiple of one.


def run_steps(step: base.Step, currents: Tensor, state: Any, constants: Any) -> tuple[Tensor, Any]:
    """Replaces `neuron.base.run_steps`. A step function without a kernel, such as a subclass's, runs as written."""
    if step is general_step and _is_plain_lif(constants):
        step = lif_step
        height = constants.surrogate.height
        state = LIFState(state.membrane)
        constants = LIFConstants(
            constants.threshold, constants.leak, height, constants.delay, constants.reset == "zero"
        )
    result = None
    has_kernel = step in neurons.STEPS_WITH_KERNELS and getattr(constants, "length", 0) <= MAX_PHASE_LENGTH
    if has_kernel and currents.dtype in DTYPES and currents.ndim > 1:
        flags = tuple(value for value in constants if isinstance(value, bool))
        matches = partial(_neurons_match, step, currents, flags)
        run = partial(neurons.run_steps, _launch_neurons, step, currents, state, constants)
        result = if_trusted(step.__name__, currents.device, (currents.dtype, flags), matches, run)
    return result or base.run_steps(step, currents, state, constants)


def _is_plain_lif(constants: GeneralConstants) -> bool:
    """Whether the kernels for `lif_step` give these neurons' spikes, and any gradient that may be asked for."""
    has_papers_gradient = constants.detach_reset and constants.surrogate == Surrogate(height=constants.surrogate.height)
    has_more = constants.rounds or constants.limit or constants.emits_membrane
    is_lif = constants.reset in RESETS and constants.decay is None and constants.gain is None and not has_more
    return is_lif and (has_papers_gradient or not torch.is_grad_enabled())


def _launch_neurons(
    name: str, inputs: list[Tensor], patterns: list[Tensor], outputs: list[Tensor], options: list[float]
) -> None:
    steps, size = inputs[0].shape
    with_lengths = [each for pattern in patterns for each in (pattern, len(pattern))]
    launch(name, size, steps, *inputs, *with_lengths, *outputs, *options)


def _neurons_match(step: base.Step, like: Tensor, flags: tuple[bool, ...]) -> bool:
    """On a small input: the same spikes and state to the bit, and the same gradients but for rounding."""
    random = torch.Generator().manual_seed(0)

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        values = torch.rand(shape, generator=random, dtype=torch.float32, device="cpu")
        return (low + (high - low) * values).to(like.device)

    x = uniform(-1, 2, *TRIAL_SHAPE).to(like.dtype)
    start = uniform(0, 1, *TRIAL_SHAPE[1:])
    threshold = uniform(0.5, 1.5, TRIAL_SHAPE[2], 1)
    leak = uniform(0.8, 0.9)
    leaves = [each.requires_grad_() for each in (x, start, threshold, leak) if step is lif_step]
    arguments: Any = PhaseState(start, uniform(0, 2, TRIAL_SHAPE[1]).round()), PhaseConstants(threshold, 1, 4)
    if step is lif_step:
        arguments = LIFState(start), LIFConstants(threshold, leak, 0.3, *flags)
    elif step is signed_step:
        arguments = SignedState(start, start.round()), SignedConstants(threshold)
    exact = []
    gradients = []
    for spikes, state in (neurons.run_steps(_launch_neurons, step, x, *arguments), base.run_steps(step, x, *arguments)):
        exact.append(torch.cat([each.detach().float().flatten() for each in (spikes, *state)]))
        score = (spikes.float() * x.detach().flip(0)).sum() + state[0].sum()
        gradients.append(torch.autograd.grad(score, leaves) if leaves else ())
    tolerance = max(1e-4, 4 * torch.finfo(like.dtype).eps)
    close = (
        (found - expected).abs().amax() <= tolerance * expected.abs().amax()
        for found, expected in zip(*gradients, strict=True)
    )
    return bool(torch.stack([(exact[0] == exact[1]).all(), *close]).all())


def spike_trains(image: Tensor, transform: Transform, settings: Settings, dtype: torch.dtype) -> Tensor:
    """Replaces `encoding.generator.spike_trains`."""
    stored = dtype if dtype in DTYPES and not settings.on_off else torch.int8
    halving = settings.schedule == "phase"

    def run() -> Tensor:
        # Whitening and phase coding send shares of the image itself, which the kernel takes as it goes.
        is_image = transform.analysis.size == 1 and transform.analysis.item() == 1 and not settings.percentiles
        currents = image[None] if is_image else distinct_currents(image, transform)
        thresholds = thresholds_for(settings, transform.schedule, lambda: currents)
        spikes = _signed_spikes(currents, transform.schedule, is_image, thresholds, stored)
        return to_output(spikes, image.ndim, settings).to(dtype)

    def matches() -> bool:
        return _generator_matches(image.device, stored, halving)

    result = if_trusted("the spike generator", image.device, (stored, halving), matches, run)
    return generator.spike_trains(image, transform, settings, dtype) if result is None else result


def _signed_spikes(
    currents: Tensor, schedule: Schedule, is_image: bool, thresholds: Thresholds, dtype: torch.dtype
) -> Tensor:
    spikes = currents.new_empty((schedule.steps, *currents.shape[1:]), dtype=dtype)
    tables = *_rows(schedule, is_image, currents.device), *threshold_tables(thresholds, currents)
    arguments = schedule.steps, currents.contiguous(), *tables, spikes
    launch("generator", currents[0].numel(), *arguments, thresholds.halving)
    return spikes


@cached_tables
def _rows(schedule: Schedule, is_image: bool, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each step's row of the currents, and its share of that."""
    rows = [schedule.row(step) for step in range(schedule.steps)]
    shares = schedule.weights[rows, 0] if is_image else [1] * len(rows)
    rows = [0] * len(rows) if is_image else rows
    return torch.tensor(rows, dtype=torch.int32, device=device), torch.tensor(
        shares, dtype=torch.float32, device=device
    )


def _generator_matches(device: torch.device, dtype: torch.dtype, halving: bool) -> bool:
    random = torch.Generator().manual_seed(0)
    currents = (torch.rand(3, 700, generator=random, dtype=torch.float32, device="cpu") - 0.5).to(device)
    schedule = Cyclic(steps=7, frequencies=3, period=3, last_frequencies=3)
    thresholds = Thresholds(-0.3, 0.4, 0.5, halving)
    expected = torch.stack([state.level for state in generate(schedule.each_step(currents), thresholds)]) - 1
    return _signed_spikes(currents, schedule, False, thresholds, dtype).equal(expected.to(dtype))


BACKEND = Backend(
    accepts,
    {
        "run_steps": run_steps,
        "spike_trains": spike_trains,
        "whiten": whiten,
        "with_plain_drawings": with_plain_drawings,
    },
)
