"""What the recipe needs to know of the ANN: each weighted layer's input range, and how much errors there matter."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.statistics import percentile
from ..layers.kind import is_weighted
from ..layers.weighted import PositionwiseLinear, has_rows, pads_with_zeros
from ..network import graph
from ..network.graph import INPUT, Node
from ..network.readout import as_outputs

MARGIN = 2.0  # Over the largest value seen. It is cheap, as a first spike of more weight is seldom fired.
MARGIN_OF_FEW = 3.0  # Where a channel has few values, as after a global average.
FEW_VALUES = 4096
RARE_CHANNELS = 0.95  # Channels get at least this quantile of their layer's ranges, as a quiet one may yet be loud.
OFF_CENTRE = 0.8  # In standard deviations. Nearer to 0, a centre would only make the zeros fire.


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
        for name, value in _named_values(nodes, x):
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


def _named_values(nodes: list[Node], x: Tensor) -> Iterable[tuple[str, Tensor]]:
    yield INPUT, x
    yield from ((node.name, output) for node, output in graph.walk(nodes, x, {}))


def _takes_centre(node: Node) -> bool:
    return isinstance(node.layer, PositionwiseLinear) or (has_rows(node.layer) and not pads_with_zeros(node.layer))
