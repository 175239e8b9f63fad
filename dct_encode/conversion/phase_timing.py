"""Choose how long each layer of neurons waits, and in how many steps it fires.

The ANN gives each weighted layer's input range, and how much errors there matter.

One pass then takes a few images through the network. At each layer of neurons it simulates every choice on the real
running totals, and picks the least

    squared error of the output that the choice causes / error_budget + steps waited + SPIKE_COST * spikes.

A larger budget gives a faster and less exact network. The spikes are weighted by the synapses that they reach.
"""

from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.statistics import percentile
from ..layers.kind import is_weighted
from ..layers.shape import Pack
from ..layers.totals import Accumulator, Increments
from ..layers.weighted import PositionwiseLinear, has_rows, pads_with_zeros
from ..network import graph, phase
from ..network.graph import INPUT, Node
from ..network.phase import Segment
from ..network.readout import as_outputs
from ..neuron.phase import PhaseNeuron

MARGIN = 2.0  # Over the largest value seen. It is cheap, as a first spike of more weight is seldom fired.
MARGIN_OF_FEW = 3.0  # Where a channel has few values, as after a global average.
FEW_VALUES = 4096
RARE_CHANNELS = 0.95  # Channels get at least this quantile of their layer's ranges, as a quiet one may yet be loud.
OFF_CENTRE = 0.8  # In standard deviations. Nearer to 0, a centre would only make the zeros fire.
MAX_WAIT = 5
MAX_LENGTH = 16
SPIKE_COST = 2.0  # One more spike for every synapse is as bad as this many more steps of waiting in every layer.
SAMPLED_UNITS = 2**16


class Site(NamedTuple):
    """A place for neurons: a node that weights read, and the axis of what those weights take as channels."""

    source: str
    axis: int


IMAGES = Site(":images", 1)
"""The encoder, whose errors reach the output by every path from the input."""


def site_of(node: Node) -> Site:
    """The neurons that a weighted node reads."""
    return Site(node.inputs[0], -1 if isinstance(node.layer, PositionwiseLinear) else 1)


def readers_by_site(nodes: list[Node]) -> dict[Site, list[Node]]:
    """The weighted nodes."""
    readers: dict[Site, list[Node]] = {}
    for node in nodes:
        if is_weighted(node.layer):
            readers.setdefault(site_of(node), []).append(node)
    return readers


class Range(NamedTuple):
    """For each channel, shaped to broadcast over [N, ...]: the middle of its values, and how far they reach from it."""

    centre: Tensor
    reach: Tensor


class Measures(NamedTuple):
    """Of the ANN on the calibration images."""

    ranges: dict[Site, Range]
    spreads: list[Tensor]  # Of each output: the root of its squared distance from the mean output, for one image.


class _Moments:
    """Of each channel."""

    _low: Tensor
    _high: Tensor

    def __init__(self, axis: int) -> None:
        self._axis = axis
        self._count = 0
        self._total: Any = 0
        self._squares: Any = 0

    def add(self, x: Tensor) -> None:
        others = [axis for axis in range(x.ndim) if axis != self._axis % x.ndim]
        low = x.amin(others, keepdim=True)[0]
        high = x.amax(others, keepdim=True)[0]
        self._low = torch.minimum(self._low, low) if self._count else low
        self._high = torch.maximum(self._high, high) if self._count else high
        self._total = self._total + x.sum(others, keepdim=True)[0]
        self._squares = self._squares + x.square().sum(others, keepdim=True)[0]
        self._count += x.numel() // x.shape[self._axis]

    def range(self, may_centre: bool) -> Range:
        mean = self._total / self._count
        deviation = (self._squares / self._count - mean.square()).clamp(min=0).sqrt()
        centre = mean * (mean.abs() > OFF_CENTRE * deviation) * may_centre
        reach = torch.maximum(self._high - centre, centre - self._low)
        reach = reach * (MARGIN if self._count >= FEW_VALUES else MARGIN_OF_FEW)
        reach = reach.clamp(min=percentile(reach, 100 * RARE_CHANNELS))
        return Range(centre, torch.where(reach > 0, reach, reach.amax().clamp(min=1e-6)))


def measure(nodes: list[Node], batches: Iterable[Tensor]) -> Measures:
    """One pass over the ANN's inputs [N, ...]."""
    readers = readers_by_site(nodes)
    moments = {site: _Moments(site.axis) for site in readers}
    first: list[Tensor] = []
    sums: Any = None
    count = 0
    for batch in batches:
        x = graph.as_input(batch[None], batch.dtype)
        for name, value in chain([(INPUT, x)], ((node.name, y) for node, y in graph.walk(nodes, x, {}))):
            for site in (Site(name, 1), Site(name, -1)):
                if site in moments:
                    moments[site].add(value[0])
        outputs = [output[0] for output in as_outputs(value)]
        first = first or [output[0] for output in outputs]
        # Of the distance from the first output, which loses no precision where outputs are much alike.
        new = [((y - y0).sum(0), (y - y0).square().sum()) for y, y0 in zip(outputs, first, strict=True)]
        sums = new if sums is None else [(a + c, b + d) for (a, b), (c, d) in zip(sums, new, strict=True)]
        count += len(batch)
    spreads = []
    for y0, (total, squares) in zip(first, sums, strict=True):
        spread = (squares / count - (total / count).square().sum()).clamp(min=0).sqrt()
        spreads.append(torch.where(spread > 1e-4 * y0.norm(), spread, y0.norm().clamp(min=1e-12)))
    # A centre becomes a bias, which is only exact where no padding stands in for the input.
    ranges = {site: moments[site].range(all(_takes_centre(node) for node in nodes)) for site, nodes in readers.items()}
    return Measures(ranges, spreads)


def measure_sensitivities(nodes: list[Node], images: Tensor, spreads: list[Tensor], chunk: int) -> dict[Site, Tensor]:
    """For each channel of each site: the squared error of the output, in spreads, that a unit's error of 1 causes."""
    random = torch.Generator().manual_seed(0)
    found: dict[Site, Any] = dict.fromkeys([IMAGES, *readers_by_site(nodes)], 0)
    for batch in images.split(chunk):
        with torch.enable_grad():
            values = {INPUT: graph.as_input(batch[None], batch.dtype).requires_grad_()}
            read = {IMAGES: values[INPUT]}
            for node in nodes:
                inputs = [values[source] for source in node.inputs]
                if is_weighted(node.layer):  # A view of its own, so that a shortcut's gradient stays out.
                    inputs = [read.setdefault(site_of(node), inputs[0].view_as(inputs[0]))]
                values[node.name] = node.run(inputs, {})
            # The mean square of the gradient along a random direction is that summed over all directions.
            score: Any = sum(
                (output * torch.randn(output.shape, generator=random, device="cpu").to(output)).sum() / spread
                for output, spread in zip(as_outputs(values[node.name]), spreads, strict=True)
            )
            gradients = torch.autograd.grad(score, list(read.values()))
        for site, gradient in zip(read, gradients, strict=True):
            squares = gradient[0].square()
            others = [axis for axis in range(squares.ndim) if axis != site.axis % squares.ndim]
            found[site] += squares.mean(others, keepdim=True)[0] * len(batch) / len(images)
    return found


def _takes_centre(node: Node) -> bool:
    return isinstance(node.layer, PositionwiseLinear) or (has_rows(node.layer) and not pads_with_zeros(node.layer))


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
    outputs: list[tuple[Increments, list[Segment]]] = []

    def set_and_run(node: Node, inputs: list[list[Segment]]) -> list[Segment]:
        layer = node.layer
        if isinstance(layer, PhaseNeuron):
            choose_window(inputs[0], layer, sensitivity[node.name], error_budget, MAX_WAIT)
        elif isinstance(layer, Accumulator):
            layer.set_window(inputs[0][0].start, len(inputs[0][0].values))
        elif isinstance(layer, Increments):
            outputs.append((layer, inputs[0]))
        return [phase.run_node(node, part) for part in zip(*inputs, strict=True)]

    spikes = [Segment(graph.as_input(part, part.dtype), 0) for part in parts]
    for _ in graph.walk_with(set_and_run, [node for node in nodes if not isinstance(node.layer, Pack)], spikes):
        pass
    latency = max(len(parts[0]), *(totals[0].end for _, totals in outputs))
    for layer, totals in outputs:
        layer.set_window(totals[0].start, latency - totals[0].start)
    return [torch.cat([part.values[-1] for part in totals]) for _, totals in outputs]


def _sample(targets: Segment, neurons: PhaseNeuron, sensitivity: Sensitivity, most: int) -> tuple[Tensor, ...]:
    """The values [steps, units], reach, centre and sensitivity of all units, or of a fixed random sample of them."""
    shape = targets.values.shape[1:]
    if shape.numel() > most:
        flat = torch.randint(shape.numel(), (most,), generator=torch.Generator().manual_seed(0), device="cpu")
    else:
        flat = torch.arange(shape.numel(), device="cpu")
    units = torch.unravel_index(flat.sort().values.to(targets.values.device), shape)
    settings = (each.expand(shape)[units] for each in (neurons.range, neurons.centre, sensitivity.of_output))
    return torch.stack([step[units] for step in targets.values]), *settings
