"""The DCT of small planes in float64. At these sizes a BLAS library spends most of its time on preparation."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from .jit import jit
from .lanes import element
from .runtime import LANES

Array = NDArray[Any]
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


@intrinsic
def _multiply_block(typing: Any, left: Any, right: Any, out: Any, rows: Any, column: Any) -> Any:
    """Two `rows` of `out = left @ right`, in the LANES columns from `column` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def lanes(kind: Any, array: Any, row: Any) -> Any:
            return builder.bitcast(element(context, builder, kind, array, row, values[4]), _DOUBLES.as_pointer())

        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_DOUBLES, [_DOUBLES] * 3), f"llvm.fmuladd.v{LANES}f64"
        )
        zeros = ir.Constant(_DOUBLES, None)
        first_lane = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None)
        sums = [(row, cgutils.alloca_once_value(builder, zeros)) for row in cgutils.unpack_tuple(builder, values[3])]
        length = builder.extract_value(context.make_array(left)(context, builder, values[0]).shape, 1)
        with cgutils.for_range(builder, length) as inner:
            factors = builder.load(lanes(right, values[1], inner.index), align=8)
            for row, register in sums:
                value = builder.load(element(context, builder, left, values[0], row, inner.index))
                spread = builder.shuffle_vector(
                    builder.insert_element(zeros, value, cgutils.int32_t(0)), zeros, first_lane
                )
                builder.store(builder.call(multiply_add, [spread, factors, builder.load(register)]), register)
        for row, register in sums:
            builder.store(builder.load(register), lanes(out, values[2], row), align=8)

    return types.void(left, right, out, types.UniTuple(types.intp, 2), types.intp), generate


@jit
def _multiply(left: Array, right: Array, out: Array) -> None:
    """The last block of rows and of columns may overlap the one before."""
    width = out.shape[1]
    for column in range(0, width, LANES):
        for row in range(0, len(out), 2):
            _multiply_block(left, right, out, (row, min(row + 1, len(out) - 1)), min(column, width - LANES))


@jit
def transform(first: int, last: int, planes: Array, down: Array, across: Array, out: Array) -> None:
    """`out[plane] = down @ planes[plane] @ across`, for planes at least LANES wide."""
    rows = np.empty(planes.shape[1:], np.float64)
    for plane in range(first, last):
        _multiply(planes[plane], across, rows)
        _multiply(down, rows, out[plane])
