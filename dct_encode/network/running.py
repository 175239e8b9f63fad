"""Run a network's nodes on spikes [T, N, ...], in memory that follows the input and not the activations."""

import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..checks import checked_int
from ..dispatch import fastest
from ..torch_utils.internals import is_traced, is_transformed
from . import graph, phase
from .graph import LastStates, Node, States
from .readout import as_outputs, run_head, split_head

# Beside each network and not in it, so that no copy or pickle takes it along.
_memos: weakref.WeakKeyDictionary[nn.Module, dict[str, Any]] = weakref.WeakKeyDictionary()


class Chunk(NamedTuple):
    """The result of running some steps."""

    outputs: tuple[Tensor, ...]  # Each is [T, N, ...].
    states: States  # From which later steps go on, unless these were the last.
    spike_rates: list[Tensor]  # If asked for: the mean of each layer of neurons' spikes.


def memo_of(net: nn.Module) -> dict[str, Any]:
    """What earlier calls of this network found out."""
    return _memos.setdefault(net, {})


def with_memo(net: nn.Module, nodes: list[Node]) -> list[Node]:
    """The network's nodes, such that later calls can replay what this one plans."""
    if is_traced():
        return nodes
    kept = graph.KeptNodes(nodes)
    kept.memo = memo_of(net)
    return kept


def run_chunk(
    nodes: list[Node], spikes: Tensor, states: States, spike_rates: bool = False, is_last: bool = False
) -> Chunk:
    """Run some steps. `states` is empty before the first."""
    stages = fastest(graph.plan, spikes)(nodes, spikes, states, fuses_neurons=not spike_rates)
    states = LastStates(states) if is_last and not is_traced() else dict(states)
    rates = []
    for stage, output in graph.walk(stages, spikes, states):
        if spike_rates and isinstance(stage, Node) and stage.fires:
            rates.append(output.mean())
    return Chunk(as_outputs(output), states, rates)


def time_chunks(
    nodes: list[Node], spikes: Tensor, checkpoint_steps: int | None, spike_rates: bool = False
) -> Iterator[Chunk]:
    """Run all steps from rest, `checkpoint_steps` at a time."""
    steps = spikes.shape[0]
    chunk_steps = steps if checkpoint_steps is None else checked_int("checkpoint_steps", checkpoint_steps)
    recompute = chunk_steps < steps and torch.is_grad_enabled() and not is_transformed()
    run = partial(checkpoint, run_chunk, use_reentrant=False) if recompute else run_chunk
    states: States = {}
    parts = spikes.split(chunk_steps)
    for count, part in enumerate(parts, 1):
        chunk = run(nodes, part, states, spike_rates, count == len(parts))
        states = chunk.states
        yield chunk


def step_outputs(nodes: list[Node], spikes: Tensor, checkpoint_steps: int | None) -> Sequence[Tensor]:
    """Each of the network's outputs at each step, [latency, N, ...]."""
    if latency := graph.phase_latency(nodes):
        return [phase.step_outputs(totals, latency) for totals in fastest(phase.output_totals, spikes)(nodes, spikes)]
    return concatenated([chunk.outputs for chunk in time_chunks(nodes, spikes, checkpoint_steps)])


def mean_outputs(nodes: list[Node], spikes: Tensor, checkpoint_steps: int | None) -> Sequence[Tensor]:
    """The same averaged over the steps, [N, ...]. In a phase-coded network that is the last running total."""
    if graph.phase_latency(nodes):
        return [totals.values[-1] for totals in fastest(phase.output_totals, spikes)(nodes, spikes)]
    parts = split_head(nodes)
    chunks = time_chunks(parts.body, spikes, checkpoint_steps)
    sums = concatenated([[output.sum(0)[None] for output in chunk.outputs] for chunk in chunks])
    return run_head(parts, [each.sum(0) / len(spikes) for each in sums])


def reduced_outputs(
    reduction: str, nodes: list[Node], spikes: Tensor, checkpoint_steps: int | None
) -> Sequence[Tensor]:
    """Their "mean", their "sum" or the "last" of them."""
    if reduction == "last":
        *_, last = time_chunks(nodes, spikes, checkpoint_steps)
        return [output[-1] for output in last.outputs]
    means = mean_outputs(nodes, spikes, checkpoint_steps)
    return means if reduction == "mean" else [mean * len(spikes) for mean in means]


def answers_so_far(outputs: Tensor, reduction: str) -> Tensor:
    """The logits if the run had ended after each of the steps [T, N, ...]."""
    if reduction != "mean":
        return outputs if reduction == "last" else outputs.cumsum(0)
    steps = torch.arange(1, len(outputs) + 1, device=outputs.device)
    return outputs.cumsum(0) / steps.view(-1, *[1] * (outputs.ndim - 1))


def concatenated(parts: Sequence[Sequence[Tensor]], axis: int = 0) -> Sequence[Tensor]:
    """Each output, from its parts along an axis."""
    return parts[0] if len(parts) == 1 else [torch.cat(each, axis) for each in zip(*parts)]  # noqa: B905
