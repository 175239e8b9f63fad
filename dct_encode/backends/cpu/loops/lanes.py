"""Sixteen float32 values as one Numba value, which LLVM maps to whatever vectors the CPU has.

Numba's own vectoriser cannot keep a membrane in a register over several steps.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from ..runtime import LANES
from .compiler import cgutils

VECTOR = ir.VectorType(ir.FloatType(), LANES)
INT_VECTOR = ir.VectorType(cgutils.int32_t, LANES)
BYTE_VECTOR = ir.VectorType(cgutils.int8_t, LANES)
ZEROS = ir.Constant(VECTOR, None)
BLOCK = 64  # Values tested for zero at once.


class _LanesType(types.Type):
    pass


_lanes = _LanesType("dct_encode.lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))


def spread(builder: Any, value: Any, lanes: int = LANES) -> Any:
    """Lanes as they are, and a number in every lane."""
    if value.type == VECTOR:
        return value
    empty = ir.Constant(ir.VectorType(value.type, lanes), None)
    first = builder.insert_element(empty, value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(cgutils.int32_t, lanes), None))


def _lanewise(build: Callable[..., Any], *operands: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *(spread(builder, value) for value in values))

    return _lanes(*(kind if kind == _lanes else types.float32 for kind in operands)), generate


@intrinsic
def where_above(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `left > right`, and `otherwise` in the rest."""

    def build(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", left, right), then, otherwise)

    return _lanewise(build, left, right, then, otherwise)


@intrinsic
def zeros(typing: Any) -> Any:
    """0 in every lane."""
    return _lanewise(lambda builder: ZEROS)


def _define(operation: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    lowered = intrinsic(lambda typing, left, right: _lanewise(instruction, left, right))

    @overload(operation)
    def _(left, right):  # type: ignore[no-untyped-def]  # Numba wants the lambda's exact signature.
        return (lambda left, right: lowered(left, right)) if _lanes in (left, right) else None


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)


def element(context: Any, builder: Any, kind: Any, array: Any, *index: Any) -> Any:
    """A pointer to `array[index]`."""
    return cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, array), index)


def vector_at(builder: Any, pointer: Any, offset: int = 0) -> Any:
    """A pointer to the lanes that start `offset` floats after `pointer`."""
    return builder.bitcast(builder.gep(pointer, [cgutils.intp_t(offset)]), VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, row: Any, start: Any) -> Any:
    """`array[row, start : start + LANES]` of a contiguous float32 matrix. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(vector_at(builder, element(context, builder, array, *values)), align=4)

    return _lanes(array, types.intp, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, row: Any, start: Any, value: Any) -> Any:
    """Write what `load` would read, or integers to an int8 matrix."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes = values[3]
        if array.dtype == types.int8:
            lanes = builder.trunc(builder.fptosi(lanes, INT_VECTOR), BYTE_VECTOR)
        builder.store(lanes, builder.bitcast(element(context, builder, array, *values[:3]), lanes.type.as_pointer()), 1)

    return types.void(array, types.intp, types.intp, _lanes), generate


@intrinsic
def keep_rolled(typing: Any) -> Any:
    """Stop LLVM from unrolling the loop around it. For a few rounds, preparing for that costs more than they do."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "nounwind"))

    return types.void(), generate


@intrinsic
def transpose_square(typing: Any, source: Any, row: Any, column: Any, target: Any, to_row: Any, to_column: Any) -> Any:
    """Copy a square of LANES rows, transposed. Returns whether it is finite."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def line(kind: Any, corner: Any, index: int) -> Any:
            array, first, start = corner
            return vector_at(
                builder, element(context, builder, kind, array, builder.add(first, cgutils.intp_t(index)), start)
            )

        rows = [builder.load(line(source, values[:3], index), align=4) for index in range(LANES)]
        total = rows
        while len(total) > 1:
            total = [builder.fadd(*pair) for pair in zip(total[::2], total[1::2], strict=True)]
        spoilt = builder.fcmp_unordered("!=", builder.fsub(total[0], total[0]), ZEROS)
        half = LANES // 2
        interleavings = [
            ir.Constant(ir.VectorType(cgutils.int32_t, LANES), [start + i // 2 + i % 2 * LANES for i in range(LANES)])
            for start in (0, half)
        ]
        for _ in range(LANES.bit_length() - 1):
            rows = [
                builder.shuffle_vector(rows[i], rows[i + half], mask) for i in range(half) for mask in interleavings
            ]
        for index, value in enumerate(rows):
            builder.store(value, line(target, values[3:], index), align=4)
        return builder.icmp_unsigned("==", builder.bitcast(spoilt, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(source, types.intp, types.intp, target, types.intp, types.intp), generate


@intrinsic
def nonzero_bits(typing: Any, array: Any, start: Any) -> Any:
    """Bit i says whether `array[start + i]` is not 0, for BLOCK values of float32 or int8."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block = ir.VectorType(context.get_value_type(array.dtype), BLOCK)
        loaded = builder.load(builder.bitcast(element(context, builder, array, *values), block.as_pointer()), align=1)
        compare = builder.icmp_signed if array.dtype == types.int8 else builder.fcmp_unordered
        return builder.bitcast(compare("!=", loaded, ir.Constant(block, None)), ir.IntType(BLOCK))

    return types.int64(array, types.intp), generate


@intrinsic
def count_bits(typing: Any, bits: Any) -> Any:
    """How many bits are set."""
    return types.int64(types.int64), lambda context, builder, signature, values: builder.ctpop(values[0])


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(values[0], cgutils.true_bit)
