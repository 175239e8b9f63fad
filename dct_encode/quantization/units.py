"""Choose each channel's unit: the value in the float network that a 1 stands for.

Weights would like a unit that just fits their largest. But two currents can be added only if their units agree. So each
channel gets a variable, sums tie variables together, and each group takes the finest unit that suits all its members.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..analysis.bits import bounds_of
from ..layers.activation import ClippedReLU
from ..layers.arithmetic import Add, Affine, LockedDropout, StepAffine, Subtract
from ..layers.integer import Rounding, SumPool
from ..layers.kind import is_weighted
from ..layers.operations import Operation
from ..layers.pooling import ADAPTIVE_AVERAGES, RateMaxPool, Sum
from ..layers.shape import Pack
from ..layers.totals import Accumulator, Increments
from ..network.graph import INPUT, Node
from ..neuron.base import Neuron
from ..neuron.general import Potential
from .preparing import ONLY_RELU
from .rounding import rows_of, step_sizes

EXACT = 2**24  # float32 holds every integer up to here.
MARGIN = 2.5  # Left for the sum of two currents, and for fine-tuning.
MAX_FACTOR = 2**12  # By which a shortcut multiplies its spikes.
MAX_FACTOR_BEFORE_WEIGHTS = 255
MAX_INPUT_RATIO = 32  # Between a layer's input channels. Beyond that, the weights of the largest would round to 0.
FACTOR = ":factor"  # In the name of a node that multiplies spikes.
POOLS = (SumPool, RateMaxPool, *ADAPTIVE_AVERAGES)
KEEP_CHANNELS = (*POOLS, ClippedReLU, Operation, LockedDropout, Increments, Potential, StepAffine)

SPIKE = 0  # The variable whose unit is 1.
ZERO = -1  # In place of a variable, for a channel that is always 0.


class _Variables:
    """A forest of units, in which each is a fixed multiple of its parent's."""

    def __init__(self) -> None:
        self._parents = [SPIKE]
        self._factors = [1.0]
        self._least = [1.0]  # Only a root's counts.

    def new(self, least: Sequence[float]) -> list[int]:
        """Free variables, whose units must be at least these."""
        added = list(range(len(self._parents), len(self._parents) + len(least)))
        self._parents += added
        self._factors += [1.0] * len(added)
        self._least += least
        return added

    def scaled(self, variables: list[int], factors: Sequence[float]) -> list[int]:
        """Variables that are these multiples of the given ones."""
        added = self.new([0.0] * len(variables))
        for variable, parent, factor in zip(added, variables, factors, strict=True):
            if parent != ZERO:
                self._parents[variable] = parent
                self._factors[variable] = factor
        return added

    def tie(self, first: int, second: int) -> bool:
        """Make two units equal, if that is still possible."""
        if ZERO in (first, second):
            return True
        (root, factor), (child, child_factor) = sorted(map(self._root, (first, second)))
        if root == child:  # Settled units all have the same root.
            return math.isclose(factor, child_factor, rel_tol=1e-6)
        if root == SPIKE:
            return False
        self._parents[child] = root
        self._factors[child] = factor / child_factor
        self._least[root] = max(self._least[root], self._least[child] / self._factors[child])
        return True

    def tie_all(self, pairs: Iterable[Sequence[int]]) -> bool:
        """Tie each pair, and say whether all could be."""
        tied = [self.tie(*pair) for pair in pairs]
        return all(tied)

    def coarsen(self, variables: list[int], least: Sequence[float]) -> None:
        """Keep these units from becoming finer than this, where they are still free."""
        for variable, unit in zip(variables, least, strict=True):
            root, factor = self._root(max(variable, SPIKE))
            if root != SPIKE:
                self._least[root] = max(self._least[root], unit / factor)

    def settle(self, variables: list[int]) -> None:
        """Fix these units as they are now."""
        for root in {self._root(variable)[0] for variable in variables if variable != ZERO} - {SPIKE}:
            self._factors[root] = self._least[root] or 1.0
            self._parents[root] = SPIKE

    def units(self, variables: list[int]) -> Tensor:
        """As they stand."""
        roots = (self._root(max(variable, SPIKE)) for variable in variables)
        return torch.tensor([(self._least[root] or 1) * factor for root, factor in roots], dtype=torch.float64)

    def _root(self, variable: int) -> tuple[int, float]:
        factor = 1.0
        while self._parents[variable] != variable:
            factor *= self._factors[variable]
            variable = self._parents[variable]
        return variable, factor


def choose_units(nodes: list[Node], shapes: dict[str, torch.Size], bits: int, steps: int) -> dict[str, Tensor]:
    """The units [C] of each node's output, in float64. Where a sum reads spikes, a factor is put into `nodes`."""
    _with_factors(nodes, shapes)
    chooser = _Chooser(nodes, shapes, bits, steps)
    found = {INPUT: [SPIKE] * shapes[INPUT][1]}
    for node in nodes:
        if not isinstance(node.layer, Pack):
            found[node.name] = chooser.variables_of(node, [found[source] for source in node.inputs])
    last = nodes[-1]
    for name in last.inputs if isinstance(last.layer, Pack) else [last.name]:
        if not chooser.variables.tie_all((max(found[name]), each) for each in found[name]):
            raise _refusal(name, "Its channels cannot share one scale.")
    return {name: chooser.variables.units(each) for name, each in found.items()}


class _Chooser:
    """Gives each channel of a node's output a variable, from those of its inputs."""

    def __init__(self, nodes: list[Node], shapes: dict[str, torch.Size], bits: int, steps: int) -> None:
        self.variables = _Variables()
        self._shapes = shapes
        self._bits = bits
        self._steps = steps
        self._bounds = bounds_of(nodes, shapes[INPUT][1:], steps)
        self._fraction_bits = fraction_bits_of(nodes)
        self._before_weights = _leading_to(nodes, is_weighted)
        self._before_neurons = _leading_to(nodes, lambda layer: isinstance(layer, Neuron | Potential))
        self._currents = _fed_by(nodes, _makes_currents)
        self._own_units = _fed_by(nodes, _has_own_unit)

    def variables_of(self, node: Node, sources: list[list[int]]) -> list[int]:
        name, layer, _ = node
        channels = self._shapes[name][1]
        if isinstance(layer, Neuron | Rounding):
            return [SPIKE] * channels
        if is_weighted(layer):
            return self._of_weights(node, sources[0])
        if isinstance(layer, Affine):
            return self._of_affine(node, sources[0])
        if isinstance(layer, Accumulator):
            return self.variables.scaled(sources[0], [2.0**-self._fraction_bits] * channels)
        if isinstance(layer, Potential) and not is_integer_filter(layer):  # Its integer form leaves out any gain.
            gain = layer.channel_constants(channels).gain
            return sources[0] if gain is None else self.variables.scaled(sources[0], gain.expand(channels).tolist())
        if isinstance(layer, Add | Subtract):
            return self._of_sum(name, [each * (channels // len(each)) for each in sources])
        if isinstance(layer, Operation) and layer.name == "mul":
            return self._of_product(node, sources)
        if isinstance(layer, StepAffine):
            self.variables.coarsen(sources[0], self._finest_exact_unit(name).tolist())
        if isinstance(layer, KEEP_CHANNELS) or (isinstance(layer, Sum) and 1 not in layer.dims):
            return sources[0]
        return _moved(node, sources, self._shapes, self.variables)

    def _finest_exact_unit(self, name: str) -> Tensor:
        """With a finer one, the node's output or a membrane that sums it could be rounded in float32."""
        steps = self._steps if name in self._before_neurons else 1
        return self._bounds[name].peak * steps * MARGIN / EXACT

    def _of_weights(self, node: Node, source: list[int]) -> list[int]:
        if node.inputs[0] in self._currents:
            raise _refusal(
                node.name, "It reads currents, and not spikes. Put neurons before it, or keep the float network."
            )
        self.variables.settle(source)
        units = self.variables.units(source)
        largest = self._bounds[node.inputs[0]].peak / units
        if largest.amax() > MAX_INPUT_RATIO * largest[largest > 0].amin():
            raise _refusal(node.name, 'It reads spikes beside far larger sums of them. Convert with recipe="phase".')
        wanted = step_sizes(rows_of(node.layer, units), self._bits)
        return self.variables.new(torch.maximum(wanted, self._finest_exact_unit(node.name)).tolist())

    def _of_affine(self, node: Node, source: list[int]) -> list[int]:
        name = node.name
        layer: Any = node.layer
        if name not in self._own_units or node.inputs[0] in self._own_units:  # It only changes the unit.
            factors = torch.where(layer.scale == 0, 1, layer.scale.abs()).expand(len(source))
            return self.variables.scaled(source, factors.tolist())
        is_logical_not = (layer.scale == -1).all() and (layer.shift == 1).all() and set(source) == {SPIKE}
        if is_logical_not and name not in self._before_neurons:
            return source
        limit = MAX_FACTOR_BEFORE_WEIGHTS if name in self._before_weights else MAX_FACTOR
        largest = torch.maximum(layer.scale.abs() * self.variables.units(source), layer.shift.abs())
        return self.variables.new(torch.maximum(largest / limit, self._finest_exact_unit(name)).tolist())

    def _of_sum(self, name: str, sources: list[list[int]]) -> list[int]:
        pairs = list(zip(*sources, strict=True))
        if not self.variables.tie_all(pairs):
            raise _refusal(name, "Its two inputs cannot share one scale.")
        return [max(pair) for pair in pairs]

    def _of_product(self, node: Node, sources: list[list[int]]) -> list[int]:
        if not self._currents.isdisjoint(node.inputs):
            raise _refusal(node.name, f"It multiplies currents. {ONLY_RELU}")
        self.variables.settle([*sources[0], *sources[1]])
        product = self.variables.units(sources[0]) * self.variables.units(sources[1])
        return self.variables.scaled([SPIKE] * len(product), product.tolist())


def is_integer_filter(layer: Any) -> bool:
    """Whether it is a synapse filter, which `prepared` has made of integers already."""
    return isinstance(layer, Potential) and not layer.threshold.is_floating_point()


def fraction_bits_of(nodes: list[Node]) -> int:
    """What keeps the total of the longest train of phase-coded spikes whole."""
    return max((node.layer.length for node in nodes if isinstance(node.layer, Accumulator)), default=0)


def _moved(node: Node, sources: list[list[int]], shapes: dict[str, torch.Size], variables: _Variables) -> list[int]:
    """The variables after a layer that moves values. All that ends up in one channel is tied."""
    if isinstance(node.layer, Sum):
        moved = torch.tensor(sources[0]).expand(shapes[node.name][1], -1)
    else:  # Each value is its variable, counted so that padding gives `ZERO`.
        labels = (
            torch.tensor(source)
            .double()
            .sub(ZERO)
            .view(1, -1, *[1] * (len(shapes[name]) - 2))
            .expand(1, *shapes[name][1:])
            for source, name in zip(sources, node.inputs, strict=True)
        )
        moved = node.layer(*labels)[0].long().add(ZERO).reshape(shapes[node.name][1], -1)
    chosen = moved.amax(1)
    differing = (moved != chosen[:, None]) & (moved != ZERO)
    pairs = torch.stack([chosen[:, None].expand_as(moved)[differing], moved[differing]], 1)
    if not variables.tie_all({*map(tuple, pairs.tolist())}):
        raise _refusal(node.name, "It mixes channels that are on different scales.")
    return chosen.tolist()


def _fed_by(nodes: list[Node], is_start: Callable[[Node], bool]) -> set[str]:
    """Such nodes, and all that they feed with no neurons between."""
    names: set[str] = set()
    for node in nodes:
        if is_start(node) or (not isinstance(node.layer, Neuron) and not names.isdisjoint(node.inputs)):
            names.add(node.name)
    return names


def _makes_currents(node: Node) -> bool:
    return is_weighted(node.layer) or isinstance(node.layer, Accumulator)


def _has_own_unit(node: Node) -> bool:
    """A plain scale only changes the unit. But a shift must be rounded to one."""
    is_factor = isinstance(node.layer, Affine) and (FACTOR in node.name or bool(node.layer.shift.any()))
    return is_factor or _makes_currents(node)


def _leading_to(nodes: list[Node], is_end: Callable[[Any], bool]) -> set[str]:
    """The nodes from which such a layer is reached before any weights or neurons."""
    names: set[str] = set()
    for name, layer, inputs in reversed(nodes):
        if is_end(layer) or (name in names and not (is_weighted(layer) or isinstance(layer, Neuron))):
            names.update(inputs)
    return names


def _with_factors(nodes: list[Node], shapes: dict[str, torch.Size]) -> None:
    """A spike's unit is given. So an integer multiplies it where it meets a current, a threshold or the output."""
    own_units = _fed_by(nodes, _has_own_unit)

    def factor(name: str, source: str) -> Node:
        shapes[name] = shapes[source]
        return Node(name, Affine(torch.ones((), device="cpu"), torch.zeros((), device="cpu")), (source,))

    for node in [node for node in nodes if isinstance(node.layer, Add | Subtract | Pack | Neuron | Potential)]:
        scaled = _fed_by(nodes, lambda node: _has_own_unit(node) or isinstance(node.layer, Affine))
        adds_plain_spikes = isinstance(node.layer, Add | Subtract) and scaled.isdisjoint(node.inputs)
        if adds_plain_spikes or is_integer_filter(node.layer):
            continue
        inputs = list(node.inputs)
        for place, source in enumerate(node.inputs):
            if source not in own_units:
                inputs[place] = f"{node.name}{FACTOR}{place}"
                nodes.insert(nodes.index(node), factor(inputs[place], source))
        nodes[nodes.index(node)] = node._replace(inputs=tuple(inputs))
        own_units = _fed_by(nodes, _has_own_unit)
    if nodes[-1].name not in own_units:
        nodes.append(factor(nodes[-1].name + FACTOR, nodes[-1].name))


def _refusal(name: str, reason: str) -> ValueError:
    return ValueError(f"Cannot quantize '{name}'. {reason}")
