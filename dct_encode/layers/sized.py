"""Layers whose options follow the size of the input, as `F.avg_pool2d(h, h.size(3))` does in an ANN."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor, nn

from ..neuron.base import State, Temporal, each_step
from ..torch_utils.internals import is_exported
from .kind import KINDS, Kind, kind_of, register
from .pooling import has_own_divisor, pool_without_divisor
from .symbolic import substitute


class SizeDependent(Temporal):
    """A layer without weights, built anew for the sizes that it meets.

    The first input is the layer's. Of any others, only the shape is read.

    Args:
        kind: The name of the layer's kind.
        options: Its options, with expressions from `symbolic.py` in which a tensor is the number of an input.
        shapes: The inputs' shapes [N, ...] at conversion.
    """

    def __init__(self, kind: str, options: dict[str, Any], shapes: Sequence[Sequence[int]]) -> None:
        super().__init__()
        if KINDS[kind].tensors or kind == type(self).__name__:
            raise ValueError(f"The options of a {kind} cannot depend on sizes.")
        self.kind = kind
        self.options = options
        self.shapes = shapes

    def for_shapes(self, shapes: Sequence[Sequence[int]]) -> nn.Module:
        """The plain layer for inputs [N, ...] of these shapes."""
        options = substitute(self.options, lambda number, axis: int(shapes[number][axis]))
        return KINDS[self.kind].build(options, {})

    def advance(self, x: Tensor | tuple[Tensor, ...], state: State) -> tuple[Tensor, State]:
        inputs = x if isinstance(x, tuple) else (x,)
        layer = self.for_shapes([each.shape[1:] for each in inputs])
        if isinstance(layer, Temporal):
            return layer.advance(inputs[0], state)
        if has_own_divisor(layer) and is_exported():
            return each_step(partial(pool_without_divisor, layer), inputs[0]), ()
        return each_step(layer, inputs[0]), ()

    def extra_repr(self) -> str:
        return f"at conversion: {self.for_shapes(self.shapes)}"


class _SizeDependent(Kind):
    def input_count(self, layer: Any) -> int:
        return len(layer.shapes)

    def passes_scale(self, layer: Any, scale: Tensor) -> bool:
        example = layer.for_shapes(layer.shapes)
        return kind_of(example).passes_scale(example, scale)

    def needs_units(self, layer: Any) -> bool:
        example = layer.for_shapes(layer.shapes)
        return kind_of(example).needs_units(example)


register(_SizeDependent(SizeDependent, "kind", "options", "shapes"))
