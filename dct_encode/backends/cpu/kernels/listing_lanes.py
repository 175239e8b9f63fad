"""The innermost steps of listing events, as LLVM code."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .event_lanes import REGISTER_LANES
from .lanes import VECTOR, WHOLE_VECTOR, call, element, spread
from .runtime import LANES

BLOCK = 64  # Values tested for zero at once.
CAN_COMPRESS = REGISTER_LANES == LANES  # Only AVX-512 moves the lanes of a mask to the front in one instruction.

_MASK = ir.VectorType(ir.IntType(1), LANES)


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


@intrinsic
def append_lanes(
    typing: Any, x: Any, start: Any, bits: Any, scale: Any, offset: Any, step: Any, offsets: Any, sizes: Any, event: Any
) -> Any:
    """List `x[start + i]` for each of the lowest LANES `bits` that is set, from `event` on. Needs CAN_COMPRESS.

    Its size is that value times `scale`, and its offset `offset + i * step`. LANES values are read and written.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        x_value, start, bits, scale, offset, step, offsets_value, sizes_value, event = values
        source = ir.VectorType(context.get_value_type(x.dtype), LANES)
        loaded = builder.load(
            builder.bitcast(element(context, builder, x, x_value, start), source.as_pointer()), align=1
        )
        floats = loaded if source == VECTOR else builder.sitofp(loaded, VECTOR)
        lanes = ir.Constant(WHOLE_VECTOR, list(range(LANES)))
        mask = builder.bitcast(builder.trunc(bits, ir.IntType(LANES)), _MASK)
        for kind, array, name, vector in (
            (
                offsets,
                offsets_value,
                "i32",
                builder.add(spread(builder, offset), builder.mul(lanes, spread(builder, step))),
            ),
            (sizes, sizes_value, "f32", builder.fmul(floats, spread(builder, scale))),
        ):
            # The form that compresses straight into memory is slow on AMD's processors.
            packed = call(builder, f"llvm.x86.avx512.mask.compress.v{LANES}{name}", vector.type, vector, vector, mask)
            place = builder.bitcast(element(context, builder, kind, array, event), vector.type.as_pointer())
            builder.store(packed, place, align=4)

    arguments = x, types.intp, types.int64, types.float32, types.int32, types.int32, offsets, sizes, types.intp
    return types.void(*arguments), generate
