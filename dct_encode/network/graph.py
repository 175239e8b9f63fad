"""A network as a list of nodes in running order, and the plain torch run of it. The last node is the output."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from ..dispatch import fastest
from ..layers.kind import is_known, is_weighted
from ..layers.pooling import has_own_divisor, pool_without_divisor
from ..layers.shape import Pack
from ..layers.sized import SizeDependent
from ..layers.symbolic import substitute
from ..layers.totals import Increments
from ..neuron.base import SpikingLayer, State, Temporal, each_step, resume
from ..torch_utils.internals import has_hooks, is_exported, is_traced, is_transformed

INPUT = "input"
_SKIP_EMPTY_INPUT = (nn.PixelShuffle, nn.PixelUnshuffle)  # torch returns it as it is.


States = dict[str, State]
"""The state of each layer that has one, by the name of its node."""


class LastStates(States):
    """States that no later step will read, so that a back end need not write them."""


class Node(NamedTuple):
    """A layer, and the names of the nodes that feed it."""

    name: str
    layer: nn.Module
    inputs: tuple[str, ...]

    @property
    def fires(self) -> bool:
        """Whether the output is the spikes of a layer of neurons."""
        return isinstance(self.layer, SpikingLayer)

    @property
    def value_inputs(self) -> tuple[str, ...]:
        """The inputs whose values it reads, and not only their sizes."""
        return self.inputs[:1] if isinstance(self.layer, SizeDependent) else self.inputs

    def run(self, inputs: Sequence[Tensor], states: States) -> Tensor:
        """The layer's output for inputs [T, N, ...]. Its entry in `states`, if it has one, moves on by T steps."""
        if is_exported() and has_own_divisor(self.layer):
            return each_step(partial(pool_without_divisor, self.layer), *inputs)
        if not isinstance(self.layer, Temporal):
            if len(inputs) == 1 and is_repeated(inputs[0]) and _may_run_once(self.layer):
                once = each_step(self.layer, inputs[0][:1])
                return once.expand(len(inputs[0]), *once.shape[1:])
            return each_step(self.layer, *inputs)
        x = inputs[0] if len(inputs) == 1 else tuple(inputs)
        output, states[self.name] = resume(self.layer, x, states.get(self.name, ()))
        return output


def is_repeated(x: Tensor) -> bool:
    """Whether all steps of x [T, N, ...] share their memory, as a `DirectEncoder`'s do. One step then serves all."""
    return not is_traced() and not is_transformed() and len(x) > 1 and not x.stride(0)


def _may_run_once(layer: nn.Module) -> bool:
    return is_known(layer) and not isinstance(layer, Pack) and not has_hooks(layer)


class KeptNodes(list[Node]):
    """A network's nodes, with a `memo` that lasts as long as the network. A back end keeps its plans there."""

    memo: dict[str, Any]


class Stage(Protocol):
    """What `walk` runs: a `Node`, or a back end's stand-in for several, which bears the name of the last."""

    @property
    def name(self) -> str: ...

    @property
    def inputs(self) -> tuple[str, ...]: ...

    def run(self, inputs: Sequence[Any], states: States) -> Any: ...


StageType = TypeVar("StageType", bound=Stage)
Value = TypeVar("Value")


def plan(nodes: Sequence[Node], x: Tensor, states: States, fuses_neurons: bool = True) -> Sequence[Stage]:
    """The stages that compute the nodes on input like `x`. In the reference, each node is its own stage."""
    return nodes


def walk(stages: Sequence[StageType], x: Tensor, states: States) -> Iterator[tuple[StageType, Tensor]]:
    """Run x [T, N, ...] through the stages, yielding each one's output and advancing `states`."""
    return walk_with(lambda stage, inputs: stage.run(inputs, states), stages, x)


def walk_with(
    run: Callable[[StageType, list[Value]], Value], stages: Sequence[StageType], x: Value
) -> Iterator[tuple[StageType, Value]]:
    """Yield what `run` makes of each stage and its inputs."""
    last_reader = {source: stage.name for stage in stages for source in stage.inputs}
    values = {INPUT: x}
    for stage in stages:
        values[stage.name] = run(stage, [values[source] for source in stage.inputs])
        for source in stage.inputs:
            if last_reader[source] == stage.name:  # Free its memory.
                values.pop(source, None)
        yield stage, values[stage.name]


def run(nodes: Sequence[Node], x: Tensor) -> Tensor:
    """The last node's output for x [T, N, ...], from rest and in plain torch."""
    for _, output in walk(nodes, x, {}):
        x = output
    return x


def run_alone(node: Node, inputs: Sequence[Tensor]) -> Tensor:
    """One node's output, from rest and by the fastest back end."""
    (stage,) = fastest(plan, inputs[0])([node], inputs[0], {}, fuses_neurons=False)
    return stage.run(inputs, {})


def shapes_in(nodes: Sequence[Node], x: Tensor) -> dict[str, torch.Size]:
    """The shape [N, ...] of one step of each node's output for x [T, N, ...]. Nothing is computed, as N is 0."""
    empty = x[:1, :0]
    nodes = [
        node._replace(layer=_OnMeta(node.layer)) if type(node.layer) in _SKIP_EMPTY_INPUT else node for node in nodes
    ]
    with torch.no_grad():
        outputs = {node.name: output for node, output in walk(nodes, empty, {})} | {INPUT: empty}
    return {name: output.shape[1:] for name, output in outputs.items() if isinstance(output, Tensor)}


class _OnMeta(nn.Module):
    """Gives an empty batch the shape that the layer gives one sample."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, x: Tensor) -> Tensor:
        return x.new_empty(0, *self.layer(torch.empty(1, *x.shape[1:], device="meta")).shape[1:])


def at_one_size(nodes: Sequence[Node], x: Tensor) -> list[Node]:
    """The nodes for input of the size of x [T, N, ...], with a plain layer for each that follows the size."""
    shapes = shapes_in(nodes, x) if any(isinstance(node.layer, SizeDependent) for node in nodes) else {}
    return [
        Node(node.name, node.layer.for_shapes([shapes[name] for name in node.inputs]), node.value_inputs)
        if isinstance(node.layer, SizeDependent)
        else node
        for node in nodes
    ]


def needed_for(nodes: Sequence[Node], names: set[str]) -> list[Node]:
    """The named nodes, and all that they depend on."""
    needed = set(names)
    for node in reversed(nodes):
        if node.name in needed:
            needed.update(node.inputs)
    return [node for node in nodes if node.name in needed]


def as_input_of(net: nn.Module, spikes: Tensor) -> Tensor:
    """`as_input` in the dtype of the network's weights."""
    for weight in net.parameters():
        return as_input(spikes, weight.dtype if weight.is_floating_point() else torch.float32)
    return as_input(spikes, torch.float32)


def as_input(spikes: Tensor, dtype: torch.dtype) -> Tensor:
    """Spikes [T, N, ...] in the network's dtype. Images go channels last, where convolutions are faster."""
    if is_repeated(spikes):
        return as_input(spikes[:1], dtype).expand_as(spikes)
    if spikes.ndim != 5 or is_transformed() or is_exported():
        return spikes.to(dtype)
    return spikes.flatten(0, 1).to(dtype, memory_format=torch.channels_last).unflatten(0, spikes.shape[:2])


def phase_latency(nodes: Sequence[Node]) -> int:
    """The steps of a phase-coded network, and 0 for any other."""
    return max((layer.start + layer.length for _, layer, _ in nodes if isinstance(layer, Increments)), default=0)


def before_weights(nodes: Sequence[Node]) -> set[str]:
    """The nodes that the input reaches without passing through weights, and so also the first weights."""
    reached = set()
    open_ends = {INPUT}
    for node in nodes:
        if open_ends.intersection(node.inputs):
            reached.add(node.name)
            if not is_weighted(node.layer):
                open_ends.add(node.name)
    return reached


def rewired(node: Node, old: str, new: str) -> Node:
    """The node with another input in place of one."""
    return node._replace(inputs=tuple(new if source == old else source for source in node.inputs))


def readers_of(nodes: Sequence[Node]) -> defaultdict[str, list[Node]]:
    """The nodes that each node feeds."""
    readers = defaultdict(list)
    for node in nodes:
        for source in node.inputs:
            readers[source].append(node)
    return readers


class InputSize(NamedTuple):
    """What conversion found out about the ANN."""

    shape: Sequence[int]  # Of one calibration image.
    fixed: bool = False  # At other sizes the ANN does something that the network does not follow.
    conditions: Sequence[Any] = ()  # On the sizes of nodes. The ANN tested them, and may branch where they fail.


class SizeError(ValueError, RuntimeError):
    """Input of another size. It is a RuntimeError too, as torch's own error for a wrong shape is."""

    @classmethod
    def of(cls, size: InputSize, shape: Sequence[int], reason: str) -> "SizeError":
        """The error for a batch of this shape."""
        return cls(
            f"This network was made for input of shape {list(size.shape)}, and cannot take {list(shape[1:])}: "
            f"{reason}. Resize the input, or make the network anew on input of this size."
        )


def require_size(size: InputSize, shape: Sequence[int], nodes: Sequence[Node], spikes: Tensor) -> None:
    """Refuse a batch of another size, with these spikes [T, N, ...], if the network would not follow the ANN."""
    if size.fixed:
        raise SizeError.of(
            size,
            shape,
            "it was quantised at that size, or it cannot follow what the original model does at other sizes",
        )
    if size.conditions:
        with naming_sizes(size, shape):
            holds = conditions_hold(size.conditions, shapes_in(nodes, spikes))
        if not holds:
            raise SizeError.of(size, shape, "the original model tests its input's size, and this one fails that test")


def conditions_hold(conditions: Sequence[Any], shapes: dict[str, Any]) -> bool:
    """Whether they all do, for nodes with these shapes."""
    return all(substitute(conditions, lambda name, axis: shapes[name][axis]))


@contextmanager
def naming_sizes(size: InputSize, shape: Sequence[int]) -> Iterator[None]:
    """Turn a layer's error for a batch of another size into one that names both sizes."""
    try:
        yield
    except (RuntimeError, IndexError, ZeroDivisionError) as error:
        if isinstance(error, SizeError) or "memory" in str(error):
            raise
        raise SizeError.of(size, shape, f"a layer does not fit ({error})") from error
