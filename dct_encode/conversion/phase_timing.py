"""Choose how long each layer of neurons waits, and in how many steps it fires.

One pass takes a few images through the network. At each layer of neurons it simulates every choice on the real running
totals, and picks the least

    squared error of the output that the choice causes / error_budget + steps waited + SPIKE_COST * spikes.

A larger budget gives a faster and less exact network. The spikes are weighted by the synapses that they reach.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..layers.shape import Pack
from ..layers.totals import Accumulator, Increments
from ..network import graph, phase
from ..network.graph import INPUT, Node
from ..network.phase import Segment
from ..neuron.phase import PhaseNeuron

MAX_WAIT = 5
MAX_LENGTH = 16
SPIKE_COST = 2.0  # One more spike for every synapse is as bad as this many more steps of waiting in every layer.
SAMPLED_UNITS = 2**16


class Sensitivity(NamedTuple):
    """How much one layer's choice matters."""

    of_output: Tensor  # From `measure_sensitivities`.
    synapses: float  # That its spikes reach, as a multiple of the mean over the layers.
    is_last: bool  # Its length then adds to the latency.


def choose_window(
    targets: list[Segment], neurons: PhaseNeuron, sensitivity: Sensitivity, error_budget: float, max_wait: int
) -> None:
    """Set the neurons' window, from their targets for each part of a batch."""
    samples = [_sample(part, neurons, sensitivity, SAMPLED_UNITS // len(targets)) for part in targets]
    values, reach, centre, of_output = (torch.cat(column, -1) for column in zip(*samples, strict=True))
    units_of_an_image = targets[0].values.shape[2:].numel()
    sampled = Segment(values, 0)
    trial = PhaseNeuron(reach, centre, 0, MAX_LENGTH)
    spike_weights = 0.5 ** torch.arange(1, MAX_LENGTH + 1).to(values)[:, None]
    lengths = torch.arange(1, MAX_LENGTH + 1).to(values)
    costs = []
    for wait in range(max_wait + 1):
        spikes = trial(sampled.totals(wait, wait + MAX_LENGTH)[:, None])[:, 0]
        sent = centre + reach * (spikes * spike_weights).cumsum(0)  # After each possible length.
        error = ((sent - values[-1]).square() @ of_output) * (units_of_an_image / len(of_output))
        spike_rate = spikes.abs().mean(1).cumsum(0)
        costs.append(
            error / error_budget + wait + SPIKE_COST * sensitivity.synapses * spike_rate + sensitivity.is_last * lengths
        )
        costs[-1] += 1e-3 * lengths  # Of equal choices, the shortest.
    wait, length = divmod(int(torch.stack(costs).argmin()), MAX_LENGTH)
    neurons.set_window(targets[0].start + wait, length + 1)


def set_windows(
    nodes: list[Node], parts: list[Tensor], sensitivity: dict[str, Sensitivity], error_budget: float
) -> list[Tensor]:
    """Set every window, first layer first, and return the outputs.

    `parts` are the encoder's spikes [T, n, ...] for a few images each, which keeps each operation's memory small.
    """
    last_reader = {source: node.name for node in nodes for source in node.inputs}
    windows = {INPUT: [Segment(graph.as_input(spikes, spikes.dtype), 0) for spikes in parts]}
    outputs: list[tuple[Increments, list[Segment]]] = []
    for node in nodes:
        layer = node.layer
        if isinstance(layer, Pack):
            continue
        inputs = [windows[source] for source in node.inputs]
        if isinstance(layer, PhaseNeuron):
            choose_window(inputs[0], layer, sensitivity[node.name], error_budget, MAX_WAIT)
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


def _sample(targets: Segment, neurons: PhaseNeuron, sensitivity: Sensitivity, most: int) -> _Units:
    """All units, or a fixed random sample of them."""
    shape = targets.values.shape[1:]
    if shape.numel() > most:
        flat = torch.randint(shape.numel(), (most,), generator=torch.Generator().manual_seed(0), device="cpu")
    else:
        flat = torch.arange(shape.numel(), device="cpu")
    units = torch.unravel_index(flat.sort().values.to(targets.values.device), shape)
    settings = (each.expand(shape)[units] for each in (neurons.range, neurons.centre, sensitivity.of_output))
    return _Units(torch.stack([step[units] for step in targets.values]), *settings)
