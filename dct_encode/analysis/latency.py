"""What fewer steps or frequencies cost in accuracy."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import checked_int
from ..data.batches import Batches
from ..encoding import schedule
from ..encoding.encoder import DCTEncoder, settings_of
from ..layers.kind import is_weighted
from ..layers.operations import Operation
from ..network import graph
from ..network.graph import INPUT, Node
from ..network.module import (
    SpikingNetwork,
    config_of,
    is_phase_coded,
    map_spikes,
    read_out,
    require_network,
    with_encoder,
)
from ..network.readout import gives_probabilities, is_function_of_each_step, logits_in, unpack, without_last_log_softmax
from ..network.running import answers_so_far, concatenated, run_chunk, step_outputs
from ..neuron.base import State, Temporal
from ..torch_utils.modules import mode
from ..torch_utils.tensors import widen
from ..training import evaluation
from ..training.evaluation import check_logits, evaluate
from ..training.own_modules import OwnModule, as_classifier


@torch.no_grad()
def accuracy_per_step(
    net: nn.Module, batches: Batches, *, encoder: Any = None, output: int | str | None = None, progress: bool = True
) -> list[float]:
    """The accuracy after each step, from one pass over (inputs, labels) batches.

    `net` is a `SpikingNetwork` or your own spiking module. `encoder` and `output` are those of `evaluate`.

    Examples:
        >>> len(accuracy_per_step(net, [(images, labels)])) == net.latency
        True
    """
    net = as_classifier(net, encoder, output)
    if not isinstance(net, SpikingNetwork | OwnModule):
        raise TypeError(
            f"accuracy_per_step takes a spiking network, but got a {type(net).__name__} without neurons. Use evaluate."
        )
    step_counts = set()

    def answers(inputs: Tensor) -> tuple[Tensor, ...]:
        if isinstance(net, OwnModule):
            so_far = net.answers_so_far(inputs)
        else:
            outputs = widen(_logits(net, concatenated(map_spikes(net, inputs, step_outputs), 1)))
            so_far = answers_so_far(outputs, config_of(net).reduction)
        step_counts.add(len(so_far))
        if len(step_counts) > 1:
            raise ValueError(
                f"The batches have {min(step_counts)} and {max(step_counts)} steps. Pad them to one length."
            )
        return so_far.unbind()

    return evaluation.accuracies(net, answers, batches, "accuracy per step", progress)


def accuracy_per_frequency(
    net: SpikingNetwork,
    batches: Batches,
    frequencies: Iterable[int] | None = None,
    *,
    last_cycle: bool = False,
    progress: bool = True,
) -> dict[int, float]:
    """The accuracy with only the lowest frequencies, for each count in `frequencies` (by default all).

    The number of steps stays. With `last_cycle`, earlier cycles keep every frequency; without it, cycles
    get shorter, which default and calibrated thresholds follow but a given `threshold` does not.

    Examples:
        >>> list(accuracy_per_frequency(net, [(images, labels)], [1, 4, 16]))
        [1, 4, 16]
    """
    require_network(net, "accuracy_per_frequency")
    encoder = net.encoder
    if not isinstance(encoder, DCTEncoder):
        raise TypeError(f"Only a DCTEncoder has frequencies, but net.encoder is a {type(encoder).__name__}.")
    settings = settings_of(net.encoder)
    dims = settings.dims_for(config_of(net).image_ndim)
    # Pinned, as a stored encoder's schedule may depend on whether a cycle fits.
    is_cyclic = isinstance(schedule.choose(settings, dims), schedule.Cyclic)
    kind = "cyclic" if is_cyclic else "phase" if settings.schedule == "phase" else "progressive"
    if last_cycle and not is_cyclic:
        raise ValueError(
            'last_cycle needs an encoder with schedule="cyclic". Convert with recipe="calibrated" and one.'
        )
    option = "last_frequencies" if last_cycle else "frequencies"
    batches = list(batches) if isinstance(batches, Iterator) else batches
    accuracies = {}
    for count in range(1, settings.block(dims)[2] + 1) if frequencies is None else frequencies:
        variant = with_encoder(net, encoder.replace(schedule=kind, **{option: count}))
        accuracies[count] = evaluate(variant, batches, progress=progress)
    return accuracies


@torch.no_grad()
def early_exit(
    net: SpikingNetwork, images: Any, confidence: float = 0.9, *, min_steps: int = 1, margin: float | None = None
) -> tuple[Tensor, Tensor]:
    """Stop each sample once its softmax reaches `confidence`; it then leaves the batch and costs nothing more.

    The softmax is of the output so far divided by all of `num_steps`, so confidence grows as evidence
    gathers and a lucky first step does not end the run. Where the outputs are spikes, it is the softmax of their
    counts so far, and a sample also stops once the remaining steps cannot change its answer.

    With `margin`, a sample also stops once its best class leads the second by that much, in the output
    summed so far. That suits a network whose first steps already answer well.

    Returns:
        The logits [N, classes], averaged over the steps each sample ran, and those steps [N].

    Examples:
        >>> logits, steps = early_exit(net, images, confidence=0.9)
        >>> logits.shape, steps.shape
        (torch.Size([32, 10]), torch.Size([32]))
    """
    require_network(net, "early_exit")
    checked_int("min_steps", min_steps)
    if not 0 <= confidence <= 1:
        raise ValueError(f"confidence is a probability and must be in [0, 1], but got {confidence}.")
    if margin is not None and not margin >= 0:
        raise ValueError(f"margin is a lead in logits and must be at least 0, but got {margin}.")
    with mode(net, training=False):
        logits, steps = concatenated(map_spikes(net, images, partial(_exit_early, net, confidence, min_steps, margin)))
    return logits, steps


def _exit_early(
    net: SpikingNetwork,
    confidence: float,
    min_steps: int,
    margin: float | None,
    nodes: list[Node],
    spikes: Tensor,
    checkpoint_steps: int | None,
) -> tuple[Tensor, Tensor]:
    running = torch.arange(spikes.shape[1], device=spikes.device)
    steps = torch.zeros_like(running)
    states: dict[str, State] = {}
    latency = net.latency or len(spikes)
    reduction = config_of(net).reduction
    # A phase-coded network's layers are nearly all done before its output starts, so none is left to save.
    all_steps = _logits(net, step_outputs(nodes, spikes, None)) if is_phase_coded(net) else None
    spike_value = None if is_phase_coded(net) or reduction == "last" else _value_of_a_spike(nodes, spikes)
    sums_probabilities = is_function_of_each_step(nodes[-1].layer) and gives_probabilities(None, nodes[-1].layer)
    for step in range(latency):
        if all_steps is None:
            chunk = run_chunk(nodes, spikes[step, running][None], states)
            output = _logits(net, chunk.outputs)[0]
            states = chunk.states
        else:
            output = all_steps[step, running]
        if step == 0:
            check_logits(output)
            totals = torch.zeros_like(widen(output))
        # Where the last step's output is the answer, the latest stands for all steps.
        totals[running] = widen(output) * latency if reduction == "last" else totals[running] + output
        steps[running] += 1
        if step + 1 >= min_steps and (confidence < 1 or margin is not None):
            so_far = totals[running]
            unsure = torch.ones_like(running, dtype=torch.bool) if margin is None else _lead(so_far) < margin
            if confidence < 1:  # A softmax can round to 1.
                evidence = so_far.log() * (step + 1) if sums_probabilities else so_far
                divisor = spike_value or (1 if reduction == "sum" else latency)
                unsure &= (evidence / divisor).softmax(1).amax(1) < confidence
            if confidence < 1 and spike_value:
                steps_left = latency - step - 1
                unsure &= _lead(so_far) < spike_value * (steps_left + 0.5)  # The half allows for rounding.
            if all_steps is not None:
                unsure |= ~totals[running].any(1)  # Its output has not started.
            running = running[unsure]
            states = {name: tuple(part[unsure] for part in state) for name, state in states.items()}
        if not len(running):
            break
    # A phase-coded network's sum is its estimate so far times the latency, however many steps it took.
    if all_steps is not None or reduction == "last":
        totals = totals / latency
    elif reduction == "mean":
        totals = totals / steps[:, None]
    means = totals.to(output.dtype)
    readout = config_of(net).readout
    return logits_in(read_out(net, [means] * (len(readout["outputs"]) if readout else 1))), steps


def _logits(net: SpikingNetwork, outputs: Sequence[Tensor]) -> Tensor:
    logits = logits_in(unpack(config_of(net).readout, outputs, finish=False))
    if not isinstance(logits, Tensor):
        raise ValueError(f"Expected logits, but the network gives a {type(logits).__name__}. Return the logits alone.")
    return logits


def _lead(totals: Tensor) -> Tensor:
    """By how much each sample's best class leads its second, for summed outputs [N, classes]."""
    best, second = totals.topk(2).values.unbind(1)
    return best - second


def _value_of_a_spike(nodes: list[Node], spikes: Tensor) -> float | None:
    """Where the outputs are the last neurons' spikes, scaled or pooled: the most that an output gains in a step."""
    by_name = {node.name: node for node in nodes}
    node = without_last_log_softmax(nodes)[-1]
    after: list[Node] = []
    while not node.fires:
        is_plain = not (is_weighted(node.layer) or isinstance(node.layer, Temporal | Operation))
        if not is_plain or len(node.inputs) > 1 or node.inputs[0] == INPUT:
            return None
        after.insert(0, node)
        node = by_name[node.inputs[0]]
    x = spikes.new_ones(1, 1, *graph.shapes_in(nodes, spikes)[node.name][1:])
    for each in after:
        x = each.run([x], {})
    return float(x.abs().amax())
