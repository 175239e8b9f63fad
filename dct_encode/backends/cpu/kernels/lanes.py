"""Sixteen float32 values as one Numba value, which LLVM maps to whatever vectors the CPU has.

Numba's own vectoriser can neither keep a membrane in a register over several steps nor write past
the cache.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from .runtime import LANES

VECTOR = ir.VectorType(ir.FloatType(), LANES)
WHOLE_VECTOR = ir.VectorType(cgutils.int32_t, LANES)
ZEROS = ir.Constant(VECTOR, None)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("dct_encode.lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))


def spread(builder: Any, value: Any) -> Any:
    """Lanes as they are, and a number in every lane."""
    if value.type == VECTOR:
        return value
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, empty, ir.Constant(WHOLE_VECTOR, None))


def call(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    """Call one of LLVM's own functions, whose `result` is of this type."""
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def multiply_add(builder: Any, left: Any, right: Any, total: Any) -> Any:
    """`left * right + total`, in one instruction where the CPU has it."""
    return call(builder, f"llvm.fmuladd.v{LANES}f32", VECTOR, left, right, total)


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
_define(operator.truediv, ir.IRBuilder.fdiv)


def element(context: Any, builder: Any, kind: Any, array: Any, *index: Any) -> Any:
    """A pointer to `array[index]`."""
    return cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, array), index)


def vector_at(builder: Any, pointer: Any, offset: int = 0) -> Any:
    """A pointer to the lanes that start `offset` floats after `pointer`."""
    return builder.bitcast(builder.gep(pointer, [cgutils.intp_t(offset)]), VECTOR.as_pointer())


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return vector_at(builder, element(context, builder, signature.args[0], *values[:3]))


def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    if signature.args[0].dtype == types.int8:
        whole = builder.fptosi(values[3], WHOLE_VECTOR)
        small = builder.trunc(whole, ir.VectorType(cgutils.int8_t, LANES))
        pointer = element(context, builder, signature.args[0], *values[:3])
        builder.store(small, builder.bitcast(pointer, small.type.as_pointer()), align=1)
    else:
        builder.store(values[3], _address(context, builder, signature, values), align=4)


@intrinsic
def load(typing: Any, array: Any, row: Any, start: Any) -> Any:
    """`array[row, start : start + LANES]` of a contiguous float32 or int8 matrix. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if array.dtype == types.int8:
            small = ir.VectorType(cgutils.int8_t, LANES)
            pointer = builder.bitcast(element(context, builder, array, *values), small.as_pointer())
            return builder.sitofp(builder.load(pointer, align=1), VECTOR)
        return builder.load(_address(context, builder, signature, values), align=4)

    return _lanes(array, types.intp, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, row: Any, start: Any, value: Any) -> Any:
    """Write what `load` would read, or whole numbers to an int8 matrix."""
    return types.void(array, types.intp, types.intp, _lanes), _store


@intrinsic
def stream(typing: Any, array: Any, row: Any, start: Any, value: Any) -> Any:
    """`store` past the cache, to the start of a cache line. Call `flush` after the last one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        write = builder.store(values[3], _address(context, builder, signature, values), align=4 * LANES)
        write.set_metadata("nontemporal", builder.module.add_metadata([cgutils.int32_t(1)]))
        builder.fence("release", "singlethread")  # Or LLVM merges it with a plain store and drops the hint.

    return types.void(array, types.intp, types.intp, _lanes), generate if array.dtype == types.float32 else _store


@intrinsic
def flush(typing: Any) -> Any:
    """Make this thread's writes past the cache visible to the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.fence("seq_cst")

    return types.void(), generate


@intrinsic
def prefetch(typing: Any, array: Any, row: Any, start: Any) -> Any:
    """Start to bring what `load` would read into the cache."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(element(context, builder, array, *values), cgutils.voidptr_t)
        reading, all_levels, data = (cgutils.int32_t(each) for each in (0, 3, 1))
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, reading, all_levels, data)

    return types.void(array, types.intp, types.intp), generate


@intrinsic
def keep_rolled(typing: Any) -> Any:
    """Stop LLVM from unrolling the loop around it. For a few rounds, preparing for that costs more than they do."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "nounwind"))

    return types.void(), generate
