"""The innermost step of a dense layer, as LLVM code.

It works on words of 32 bits, each of which is one float32 or four bytes. A block of steps and outputs stays in
registers, and one instruction multiplies a word of input with a word of weights for each of 16 outputs.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .event_lanes import FEATURES, REGISTER_LANES, rolled_range
from .lanes import VECTOR, WHOLE_VECTOR, call, multiply_add, spread, vector_at
from .runtime import LANES

WORD = 4  # Bytes.
HAS_DOT_PRODUCTS = "+avx512vnni" in FEATURES

# The sizes of a block, largest first: its steps, and its groups of lanes.
BLOCK_STEPS = (4, 2)
BLOCK_GROUPS = (4, 2, 1) if REGISTER_LANES == 16 else (1,)

_INDEX = cgutils.intp_t
_PATCH = types.UniTuple(types.intp, 5)


@intrinsic
def multiply(typing: Any, tile: Any, table: Any, lines: Any, patch: Any) -> Any:
    """Set each step's row of `tile` to the product of that step's `patch` of `lines` with the `table`.

    Float32 goes with float32, and unsigned bytes up to 127 with an int8 table, which ends in the sums to start from.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:3], values[:3], strict=True)
        ]
        is_integer = table.dtype == types.int8
        if REGISTER_LANES < 8:  # Without AVX2, no layer is dense.
            return
        width = builder.extract_value(arrays[1].shape, 1)
        steps = builder.extract_value(values[3], 1)

        def blocks(sizes: tuple[int, ...], unit: int, length: Any, emit: Any) -> None:
            begin = _INDEX(0)
            for size in sizes:
                stride = _INDEX(size * unit)
                end = builder.sub(length, builder.srem(length, stride))
                with cgutils.for_range_slice(builder, begin, end, stride) as (start, _):
                    emit(start, size)
                begin = end

        def over_steps(lane: Any, groups: int) -> None:
            def emit(step: Any, count: int) -> None:
                _block(builder, arrays, values[3], is_integer, step, count, lane, groups)

            blocks(BLOCK_STEPS, 1, steps, emit)

        blocks(BLOCK_GROUPS, LANES, width, over_steps)

    return types.void(tile, table, lines, _PATCH), generate


def _block(
    builder: Any, arrays: list[Any], patch: Any, is_integer: bool, step: Any, steps: int, lane: Any, groups: int
) -> None:
    tile, table, lines = arrays
    first, all_steps, line_length, height, words = cgutils.unpack_tuple(builder, patch)
    vector = WHOLE_VECTOR if is_integer else VECTOR
    word_pointer = vector.element.as_pointer()
    width = builder.extract_value(table.shape, 1)

    def weights_in(row: Any) -> list[Any]:
        start = builder.gep(builder.bitcast(table.data, word_pointer), [builder.add(builder.mul(row, width), lane)])
        vectors = builder.bitcast(start, vector.as_pointer())
        return [builder.load(builder.gep(vectors, [_INDEX(group)]), align=4) for group in range(groups)]

    initial = weights_in(builder.mul(height, words)) if is_integer else [ir.Constant(vector, None)] * groups
    sums = [[cgutils.alloca_once_value(builder, value) for value in initial] for _ in range(steps)]
    with cgutils.for_range(builder, height) as line:
        own_line = builder.add(builder.mul(line.index, all_steps), step)
        starts = [builder.add(first, builder.mul(builder.add(own_line, _INDEX(i)), line_length)) for i in range(steps)]
        inputs = [builder.bitcast(builder.gep(lines.data, [start]), word_pointer) for start in starts]
        with rolled_range(builder, _INDEX(0), words) as word:
            weights = weights_in(builder.add(builder.mul(line.index, words), word))
            for pointer, registers in zip(inputs, sums, strict=True):
                value = spread(builder, builder.load(builder.gep(pointer, [word]), align=1))
                for weight, register in zip(weights, registers, strict=True):
                    add = _add_dot_products if is_integer else multiply_add
                    builder.store(add(builder, value, weight, builder.load(register)), register)
    for index, registers in enumerate(sums):
        row = builder.mul(builder.add(step, _INDEX(index)), builder.extract_value(tile.shape, 1))
        currents = builder.gep(tile.data, [builder.add(row, lane)])
        for group, register in enumerate(registers):
            total = builder.sitofp(builder.load(register), VECTOR) if is_integer else builder.load(register)
            builder.store(total, vector_at(builder, currents, group * LANES), align=4)


def _add_dot_products(builder: Any, unsigned: Any, signed: Any, total: Any) -> Any:
    """In each lane, the four unsigned bytes times the four signed ones, added to the total."""
    if HAS_DOT_PRODUCTS:
        return call(builder, "llvm.x86.avx512.vpdpbusd.512", WHOLE_VECTOR, total, unsigned, signed)

    def picked(first: Any, second: Any, lanes: range) -> Any:
        return builder.shuffle_vector(
            first, second, ir.Constant(ir.VectorType(cgutils.int32_t, len(lanes)), list(lanes))
        )

    # AVX2 sums pairs in 16 bits first. With inputs up to 127 those cannot saturate.
    octets, pairs, quads = (ir.VectorType(ir.IntType(bits), 256 // bits) for bits in (8, 16, 32))
    halves = []
    for lanes in (range(LANES // 2), range(LANES // 2, LANES)):
        operands = [builder.bitcast(picked(each, each, lanes), octets) for each in (unsigned, signed)]
        in_pairs = call(builder, "llvm.x86.avx2.pmadd.ub.sw", pairs, *operands)
        halves.append(call(builder, "llvm.x86.avx2.pmadd.wd", quads, in_pairs, ir.Constant(pairs, [1] * pairs.count)))
    return builder.add(total, picked(halves[0], halves[1], range(LANES)))
