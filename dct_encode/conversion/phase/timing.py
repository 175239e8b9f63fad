"""Choose how long each layer of neurons waits, and in how many steps it fires.

One pass takes a few images through the network. At each layer of neurons it simulates every choice on the real running
totals, and picks the least

    squared error of the output that the choice causes / allowance + steps waited + SPIKE_COST * spikes.

A larger allowance gives a faster and less exact network. The spikes are weighted by the synapses that they reach.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...layers.shape import Pack
from ...layers.totals import Accumulator, Increments
from ...network import graph, phase
from ...network.graph import INPUT, Node
from ...network.phase import Window
from ...neuron import PhaseNeuron

LONGEST_WAIT = 5
LONGEST = 16
SPIKE_COST = 2.0  # One more spike for every synapse is as bad as this many more steps of waiting in every layer.
SAMPLED_UNITS = 2**16


class Stakes(NamedTuple):
    """Why one layer's choice matters."""

    sensitivity: Tensor  # From `sensitivities`.
    synapses: float  # That its spikes reach, as a multiple of the mean over the layers.
    is_last: bool  # Its length then adds to the latency.


def choose(targets: list[Window], neurons: PhaseNeuron, stakes: Stakes, allowance: float, longest_wait: int) -> None:
    """Set the neurons' window, from their targets for each part of a batch."""
    samples = [_sample(part, neurons, stakes, SAMPLED_UNITS // len(targets)) for part in targets]
    values, reach, centre, sensitivity = (torch.cat(column, -1) for column in zip(*samples, strict=True))
    units_of_an_image = targets[0].values.shape[2:].numel()
    sampled = Window(values, 0)
    trial = PhaseNeuron(reach, centre, 0, LONGEST)
    worths = 0.5 ** torch.arange(1, LONGEST + 1).to(values)[:, None]
    lengths = torch.arange(1, LONGEST + 1).to(values)
    costs = []
    for wait in range(longest_wait + 1):
        spikes = trial(sampled.totals(wait, wait + LONGEST)[:, None])[:, 0]
        sent = centre + reach * (spikes * worths).cumsum(0)  # After each possible length.
        error = ((sent - values[-1]).square() @ sensitivity) * (units_of_an_image / len(sensitivity))
        spike_rate = spikes.abs().mean(1).cumsum(0)
        costs.append(error / allowance + wait + SPIKE_COST * stakes.synapses * spike_rate + stakes.is_last * lengths)
        costs[-1] += 1e-3 * lengths  # Of equal choices, the shortest.
    wait, length = divmod(int(torch.stack(costs).argmin()), LONGEST)
    neurons.set_window(targets[0].start + wait, length + 1)


def set_windows(nodes: list[Node], parts: list[Tensor], stakes: dict[str, Stakes], allowance: float) -> list[Tensor]:
    """Set every window, first layer first, and return the outputs.

    `parts` are the encoder's spikes [T, n, ...] for a few images each, which keeps each operation's memory small.
    """
    last_reader = {source: node.name for node in nodes for source in node.inputs}
    windows = {INPUT: [Window(graph.as_input(spikes, spikes.dtype), 0) for spikes in parts]}
    outputs: list[tuple[Increments, list[Window]]] = []
    for node in nodes:
        layer = node.layer
        if isinstance(layer, Pack):
            continue
        inputs = [windows[source] for source in node.inputs]
        if isinstance(layer, PhaseNeuron):
            choose(inputs[0], layer, stakes[node.name], allowance, LONGEST_WAIT)
        elif isinstance(layer, Accumulator):
            layer.set_window(inputs[0][0].start, len(inputs[0][0].values))
        elif isinstance(layer, Increments):
            outputs.append((layer, inputs[0]))
        windows[node.name] = [phase.run_node(node, part) for part in zip(*inputs, strict=True)]
        del inputs
        for source in node.inputs:
            if last_reader[source] == node.name:
                windows.pop(source, None)
    latency = max(len(parts[0]), *(totals[0].end for _, totals in outputs))
    for layer, totals in outputs:
        layer.set_window(totals[0].start, latency - totals[0].start)
    return [torch.cat([part.values[-1] for part in totals]) for _, totals in outputs]


class _Units(NamedTuple):
    values: Tensor  # [steps, units]
    reach: Tensor
    centre: Tensor
    sensitivity: Tensor


def _sample(targets: Window, neurons: PhaseNeuron, stakes: Stakes, most: int) -> _Units:
    """All units, or a fixed random sample of them."""
    shape = targets.values.shape[1:]
    if shape.numel() > most:
        flat = torch.randint(shape.numel(), (most,), generator=torch.Generator().manual_seed(0), device="cpu")
    else:
        flat = torch.arange(shape.numel(), device="cpu")
    units = torch.unravel_index(flat.sort().values.to(targets.values.device), shape)
    settings = (each.expand(shape)[units] for each in (neurons.range, neurons.centre, stakes.sensitivity))
    return _Units(torch.stack([step[units] for step in targets.values]), *settings)
