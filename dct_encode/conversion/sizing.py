"""Make the recorded graph follow the input's size as the ANN does, and check that on other sizes."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layers.activation import ClippedReLU, RateActivation
from ..layers.arithmetic import Affine, Scale
from ..layers.kind import kind_of
from ..layers.sized import SizeDependent
from ..layers.symbolic import expressions, sizes_in, substitute
from ..network import graph
from ..network.graph import INPUT, Node, conditions_hold
from .recorder import Recorder

LARGE_IMAGE = 2**20  # Values beyond which other sizes are tried below the given one, to save memory.

Shapes = dict[str, torch.Size]
Agrees = Callable[[list[Node], Tensor], bool | None]
"""Whether nodes give the ANN's output for a batch; None if the ANN does not take it."""


class Sized(NamedTuple):
    """The nodes, and the fields of `InputSize` but for its shape."""

    nodes: list[Node]
    fixed: bool
    conditions: list[Any]


def with_sizes(nodes: list[Node], recorder: Recorder, is_constant: Callable[[str, int], bool]) -> list[Node]:
    """The nodes with a `SizeDependent` layer for each that has a size among its options, unless that `is_constant`."""
    return [_with_sizes(node, recorder, is_constant) for node in nodes]


def follow_sizes(nodes: list[Node], recorder: Recorder, example: Tensor, agrees: Agrees) -> Sized:
    """Run the ANN and the nodes on other sizes, to find which sizes ever change, and whether the nodes follow."""
    following = with_sizes(nodes, recorder, lambda name, axis: False)
    conditions = _on_lasting_nodes(recorder.size_log.conditions, nodes)
    seen: list[Shapes] = []
    fixed = False
    for other in _other_sizes(example):
        with contextlib.suppress(RuntimeError, IndexError, ValueError, ZeroDivisionError):
            if not conditions_hold(conditions, graph.shapes_in(following, other[None])):
                continue
        verdict = agrees(following, other)
        fixed = fixed or verdict is False
        if verdict:
            seen.append(graph.shapes_in(following, other[None]))

    def is_constant(name: str, axis: int) -> bool:
        size = recorder.shapes[name][axis]
        unchanged = all(shapes[name][axis] == size for shapes in seen)
        # A side of 1 may be a map that is too small to have grown yet.
        return fixed or (unchanged and (axis == 1 or (bool(seen) and size > 1)))

    remaining = substitute(conditions, _known(recorder.shapes, is_constant))
    distinct = {repr(each): each for each in remaining if isinstance(each, dict)}
    return Sized(with_sizes(nodes, recorder, is_constant), fixed, list(distinct.values()))


def sizes_read_by(node: Node) -> list[str]:
    """The nodes whose sizes are among a recorded node's options."""
    return [name for name, _ in sizes_in(_options(node))]


def _options(node: Node) -> Any:
    kind = kind_of(node.layer)
    return None if kind.tensors or node.layer.state_dict() else expressions(kind.describe(node.layer))


def _with_sizes(node: Node, recorder: Recorder, is_constant: Callable[[str, int], bool]) -> Node:
    shapes = recorder.shapes
    like = recorder.example
    if not sizes_read_by(node):
        return node
    kind = kind_of(node.layer)
    options = substitute(_options(node), _known(shapes, is_constant))
    inputs = list(dict.fromkeys([node.inputs[0], *(name for name, _ in sizes_in(options))]))
    if sizes_in(options):
        options = substitute(options, lambda name, axis: {"size_of": (inputs.index(name), axis)})
        layer = SizeDependent(kind.name, options, [tuple(shapes[name]) for name in inputs])
        return Node(node.name, layer.eval(), tuple(inputs))
    if isinstance(node.layer, Scale):  # A constant one folds into the weights.
        return Node(node.name, Affine(like.new_full((1,), options["factor"]), like.new_zeros(1)), node.inputs[:1])
    return Node(node.name, kind.build(options, {}).eval(), node.inputs[:1])


def _known(shapes: Shapes, is_constant: Callable[[str, int], bool]) -> Callable[[str, int], Any]:
    return lambda name, axis: shapes[name][axis] if is_constant(name, axis) else {"size_of": (name, axis)}


def _on_lasting_nodes(conditions: list[Any], nodes: list[Node]) -> list[Any]:
    """Conversion removes scales and rebuilds activations. Their sizes are those of their inputs."""
    lasting = {INPUT: INPUT}
    for node in nodes:
        vanishes = isinstance(node.layer, Affine | Scale | ClippedReLU | RateActivation)
        lasting[node.name] = lasting[node.inputs[0]] if vanishes else node.name
    on_the_way = [each for each in conditions if all(name in lasting for name, _ in sizes_in(each))]
    return list(substitute(on_the_way, lambda name, axis: {"size_of": (lasting[name], axis)}))


def _other_sizes(example: Tensor) -> Iterator[Tensor]:
    """Two of the example's images, repeated or cut to sizes that are square, wide, tall and odd."""
    sides = example.shape[2:]
    step = 0.5 if example[0].numel() > LARGE_IMAGE else 2
    changes = [(step, step), (1, step), (step, 1), ((1 + step) / 2,) * 2] if sides else []
    sizes = [[int(side * first) for side in sides[:-1]] + [int(sides[-1] * last)] for first, last in changes]
    sizes.append([side + 1 + 2 * axis for axis, side in enumerate(sides)])
    for size in {tuple(size): size for size in sizes if tuple(size) != sides}:
        other = example[:2]
        for axis, side in enumerate(size, 2):
            other = other.index_select(axis, torch.arange(max(1, side), device=other.device) % other.shape[axis])
        yield other
