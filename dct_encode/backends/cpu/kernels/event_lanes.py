"""The innermost steps of the event-driven layers, as LLVM code.

A tile of outputs stays in registers while the events pass, so there is one copy of that loop for each tile width.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from .lanes import VECTOR, ZEROS, element, multiply_add, spread, vector_at
from .runtime import LANES

FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
REGISTER_LANES = 16 if "+avx512f" in FEATURES else 8 if "+avx2" in FEATURES else 4
WIDEST = {16: 8, 8: 6, 4: 3}[REGISTER_LANES]  # The groups of lanes that the registers hold, with a few to spare.

_INDEX = cgutils.intp_t
WINDOW = types.UniTuple(types.intp, 7)


@intrinsic
def transpose_square(typing: Any, source: Any, row: Any, column: Any, target: Any, to_row: Any, to_column: Any) -> Any:
    """Copy a square of LANES rows, transposed. Returns whether it is finite."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def line(kind: Any, corner: Any, index: int) -> Any:
            array, first, start = corner
            return vector_at(builder, element(context, builder, kind, array, builder.add(first, _INDEX(index)), start))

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


def for_each_width(builder: Any, width: Any, lanes: int, emit: Callable[[int], None]) -> None:
    """Emit code for each number of groups of lanes, and a jump to the one for this `width`."""
    done = builder.append_basic_block()
    choice = builder.switch(width, done)
    for groups in range(1, WIDEST + 1):
        case = builder.append_basic_block()
        choice.add_case(_INDEX(groups * lanes), case)
        builder.position_at_end(case)
        emit(groups)
        builder.branch(done)
    builder.position_at_end(done)


@contextmanager
def rolled_range(builder: Any, begin: Any, end: Any) -> Iterator[Any]:
    """A loop that LLVM must not unroll. The CPU cannot foresee where a list of events ends, and would miss twice."""
    with cgutils.for_range(builder, end, start=begin) as loop:
        yield loop.index
        last_block = builder.basic_block
    module = builder.module
    hints = ir.MDValue(module, [], name=str(len(module.metadata)))
    hints.operands = hints, module.add_metadata(["llvm.loop.unroll.disable"])  # A loop's hints start with themselves.
    last_block.terminator.set_metadata("llvm.loop", hints)


def _over_events(to_table: bool) -> Callable[..., Any]:
    def define(typing: Any, tile: Any, table: Any, starts: Any, offsets: Any, sizes: Any, window: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            arrays = [
                context.make_array(kind)(context, builder, value)
                for kind, value in zip(signature.args[:5], values[:5], strict=True)
            ]
            width = builder.extract_value(arrays[1].shape, 1)
            for_each_width(builder, width, LANES, lambda groups: _walk(builder, groups, to_table, arrays, values[5]))

        return types.void(tile, table, starts, offsets, sizes, WINDOW), generate

    return intrinsic(define)


def _walk(builder: Any, groups: int, to_table: bool, arrays: list[Any], window: Any) -> None:
    """One line of the kernel goes through all steps before the next, so that its weights stay in the first cache."""
    tile = arrays[0]
    table, starts, offsets, sizes = (array.data for array in arrays[1:])

    def read(pointer: Any, index: Any) -> Any:
        return builder.load(builder.gep(pointer, [index]))

    def advanced(start: Any, index: Any, step: Any) -> Any:
        return builder.add(start, builder.mul(index, step))

    first, span, lines, steps, width, base, base_step = cgutils.unpack_tuple(builder, window)
    tile_width = builder.extract_value(tile.shape, 1)
    held = [cgutils.alloca_once(builder, VECTOR) for _ in range(groups)]
    with cgutils.for_range(builder, lines) as line, cgutils.for_range(builder, steps) as step:
        pixel = advanced(first, advanced(step.index, line.index, steps), width)
        weights = builder.gep(table, [builder.mul(advanced(base, line.index, base_step), _INDEX(groups * LANES))])
        begin, end = (builder.zext(read(starts, index), _INDEX) for index in (pixel, builder.add(pixel, span)))
        here = builder.gep(tile.data, [builder.mul(step.index, tile_width)])
        places = [vector_at(builder, here, group * LANES) for group in range(groups)]
        for place, register in zip(places, held, strict=True):
            builder.store(builder.load(place, align=4), register)
        with rolled_range(builder, begin, end) as event:
            size = spread(builder, read(sizes, event))
            row = builder.zext(read(offsets, event), _INDEX)
            start = builder.gep(weights, [builder.mul(row, _INDEX(groups * LANES))])
            for group, register in enumerate(held):
                entry = vector_at(builder, start, group * LANES)
                source, target = (register, entry) if to_table else (entry, register)
                operands = size, builder.load(source, align=4), builder.load(target, align=4)
                builder.store(multiply_add(builder, *operands), target, align=4)
        for place, register in zip(places, () if to_table else held, strict=False):
            builder.store(builder.load(register), place, align=4)


gather = _over_events(to_table=False)
"""For each event in a window, add its size times its row of `table` to its step's row of `tile`."""

scatter = _over_events(to_table=True)
"""For each event in a window, add its size times its step's row of `tile` to its row of `table`."""
