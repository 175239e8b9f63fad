"""Run a network's nodes on spikes [T, N, ...], in memory that follows the input and not the activations."""

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .. import checks
from ..checks import checked_int
from ..dispatch import fastest
from ..layers.kind import is_known
from ..torch_utils.internals import has_hooks, is_traced, is_transformed
from . import graph, phase
from .graph import LastStates, Node, States
from .readout import as_outputs, run_head, split_head

PART_VALUES = 2**23  # Of a part of the batch, in the widest layer and over all steps.
MAX_SAVED = 8  # No layer saves more than this many copies of its output for the backward pass.

# Beside each network and not in it, so that no copy or pickle takes it along.
_memos: weakref.WeakKeyDictionary[nn.Module, dict[str, Any]] = weakref.WeakKeyDictionary()


class Chunk(NamedTuple):
    """The result of running some steps."""

    outputs: tuple[Tensor, ...]  # Each is [T, N, ...].
    states: States  # From which later steps go on, unless these were the last.
    spike_rates: list[Tensor]  # If asked for: the mean of each layer of neurons' spikes.


def with_memo(net: nn.Module, nodes: list[Node]) -> list[Node]:
    """The network's nodes, such that later calls can replay what this one plans."""
    if is_traced():
        return nodes
    kept = graph.KeptNodes(nodes)
    kept.memo = _memos.setdefault(net, {})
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
    return joined([chunk.outputs for chunk in time_chunks(nodes, spikes, checkpoint_steps)])


def mean_outputs(nodes: list[Node], spikes: Tensor, checkpoint_steps: int | None) -> Sequence[Tensor]:
    """The same averaged over the steps, [N, ...]. In a phase-coded network that is the last running total."""
    if graph.phase_latency(nodes):
        return [totals.values[-1] for totals in fastest(phase.output_totals, spikes)(nodes, spikes)]
    parts = split_head(nodes)
    chunks = time_chunks(parts.body, spikes, checkpoint_steps)
    sums = joined([[output.sum(0)[None] for output in chunk.outputs] for chunk in chunks])
    return run_head(parts, [each.sum(0) / len(spikes) for each in sums])


def joined(parts: Sequence[Sequence[Tensor]], axis: int = 0) -> Sequence[Tensor]:
    """Each output, from its parts along an axis."""
    return parts[0] if len(parts) == 1 else [torch.cat(each, axis) for each in zip(*parts)]  # noqa: B905


def is_unobserved(net: nn.Module, nodes: Sequence[Node]) -> bool:
    """Whether no hook and no layer of the user's would notice extra calls, or a batch that comes in parts."""
    are_ours = all(node.fires or is_known(node.layer) for node in nodes)
    return are_ours and not any(has_hooks(part) for child in net.children() for part in child.modules())


def layer_widths(net: nn.Module, nodes: Sequence[Node], no_spikes: Tensor) -> list[int]:
    """Each node's values for one image and step. They are remembered, as they only ever decide how to split."""
    key = no_spikes.shape, len(nodes)
    memo = _memos.setdefault(net, {})
    if (known := memo.get("widths", [None]))[0] != key:
        known = memo["widths"] = key, [shape[1:].numel() for shape in graph.shapes_in(nodes, no_spikes).values()]
    return known[1]


def part_count(net: nn.Module, widths: list[int], steps: int, images: int) -> int:
    """Each part reads all weights anew, so one with fewer values than the largest layer has weights would not pay."""
    if max(widths) * steps * images <= PART_VALUES:
        return 1
    values = max([PART_VALUES, *(weight.numel() for weight in net.parameters())])
    return math.ceil(images / max(1, values // (max(widths) * steps)))


def require_room_for_gradients(images: Tensor, widths: list[int], steps: int, run: Callable[[Tensor], Any]) -> None:
    """Refuse a batch whose saved tensors would outgrow the machine. If in doubt, `run` one image to count them."""
    if 4 * MAX_SAVED * sum(widths) * steps * len(images) < checks.MEMORY_BYTES:
        return
    needed = 4 * max(widths) * steps * len(images)
    if needed < checks.MEMORY_BYTES and len(images) > 1:
        one, two = (_saved_bytes(run, images[:count]) for count in (1, 2))
        needed += one + (two - one) * (len(images) - 1)  # The weights are saved once.
    if needed > checks.MEMORY_BYTES:
        raise ValueError(
            f"With gradients on, {len(images)} images need at least {needed / 1e9:,.1f} GB, but this machine has "
            f"{checks.MEMORY_BYTES / 1e9:,.1f} GB. For inference, use torch.no_grad(). To train, use a smaller batch "
            "or set net.checkpoint_steps."
        )


def _saved_bytes(run: Callable[[Tensor], Any], images: Tensor) -> int:
    storages = {}

    def note(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.random.fork_rng([]), torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        run(images)
    return sum(storages.values())
