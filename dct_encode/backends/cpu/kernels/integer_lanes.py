"""The innermost step of an event-driven layer with int8 weights, as LLVM code.

Sums are kept in 16 bits, in which a vector holds twice as many as floats. Before they could overflow they are added to
the tile of floats, which holds whole numbers exactly.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .event_lanes import WINDOW, for_each_width, rolled_range
from .lanes import VECTOR, vector_at
from .runtime import INTEGER_LANES, LANES

_INDEX = cgutils.intp_t
_BYTES = ir.VectorType(cgutils.int8_t, INTEGER_LANES)
_SUMS = ir.VectorType(ir.IntType(16), INTEGER_LANES)
_NO_SUMS = ir.Constant(_SUMS, None)


@intrinsic
def gather_integers(
    typing: Any, tile: Any, table: Any, starts: Any, offsets: Any, sizes: Any, window: Any, room: Any
) -> Any:
    """`gather` for an int8 `table` and int16 `sizes`. No `room` events together can overflow 16 bits."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:5], values[:5], strict=True)
        ]
        width = builder.extract_value(arrays[1].shape, 1)
        for_each_width(builder, width, INTEGER_LANES, lambda groups: _walk(builder, groups, arrays, *values[5:]))

    return types.void(tile, table, starts, offsets, sizes, WINDOW, types.intp), generate


def _walk(builder: Any, groups: int, arrays: list[Any], window: Any, room: Any) -> None:
    tile = arrays[0]
    table, starts, offsets, sizes = (array.data for array in arrays[1:])
    first, span, lines, steps, width, base, base_step = cgutils.unpack_tuple(builder, window)
    row_length = _INDEX(groups * INTEGER_LANES)
    sums = [cgutils.alloca_once(builder, _SUMS) for _ in range(groups)]
    room_left, next_event = (cgutils.alloca_once(builder, _INDEX) for _ in range(2))

    def read(pointer: Any, index: Any) -> Any:
        return builder.load(builder.gep(pointer, [index]))

    def start_anew() -> None:
        builder.store(room, room_left)
        for register in sums:
            builder.store(_NO_SUMS, register)

    def add_sums_to(currents: Any) -> None:
        for group, register in enumerate(sums):
            for half in (0, LANES):
                picked = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), list(range(half, half + LANES)))
                floats = builder.sitofp(builder.shuffle_vector(builder.load(register), _NO_SUMS, picked), VECTOR)
                place = vector_at(builder, currents, group * INTEGER_LANES + half)
                builder.store(builder.fadd(builder.load(place, align=4), floats), place, align=4)

    def add_events(weights: Any, begin: Any, end: Any) -> None:
        with rolled_range(builder, begin, end) as event:
            size = builder.insert_element(_NO_SUMS, read(sizes, event), cgutils.int32_t(0))
            size = builder.shuffle_vector(
                size, _NO_SUMS, ir.Constant(ir.VectorType(cgutils.int32_t, INTEGER_LANES), None)
            )
            row = builder.gep(weights, [builder.mul(builder.zext(read(offsets, event), _INDEX), row_length)])
            for group, register in enumerate(sums):
                entry = builder.bitcast(builder.gep(row, [_INDEX(group * INTEGER_LANES)]), _BYTES.as_pointer())
                product = builder.mul(builder.sext(builder.load(entry, align=1), _SUMS), size)
                builder.store(builder.add(builder.load(register), product), register)

    with cgutils.for_range(builder, steps) as step:
        currents = builder.gep(tile.data, [builder.mul(step.index, builder.extract_value(tile.shape, 1))])
        start_anew()
        with cgutils.for_range(builder, lines) as line:
            pixel = builder.add(first, builder.mul(builder.add(step.index, builder.mul(line.index, steps)), width))
            weights = builder.gep(
                table, [builder.mul(builder.add(base, builder.mul(line.index, base_step)), row_length)]
            )
            begin, end = (builder.zext(read(starts, index), _INDEX) for index in (pixel, builder.add(pixel, span)))
            builder.store(begin, next_event)

            # As many events as there is room for; if more are left, empty the sums and go round again.
            again, full, done = (builder.append_basic_block() for _ in range(3))
            builder.branch(again)
            builder.position_at_end(again)
            begin = builder.load(next_event)
            limit = builder.add(begin, builder.load(room_left))
            overflows = builder.icmp_signed("<", limit, end)
            stop = builder.select(overflows, limit, end)
            add_events(weights, begin, stop)
            builder.store(stop, next_event)
            builder.store(builder.sub(limit, stop), room_left)
            builder.cbranch(overflows, full, done)
            builder.position_at_end(full)
            add_sums_to(currents)
            start_anew()
            builder.branch(again)
            builder.position_at_end(done)
        add_sums_to(currents)
