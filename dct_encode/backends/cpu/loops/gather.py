"""The innermost loops of an event-driven layer, as LLVM code.

A tile of outputs stays in registers while the events pass, so there is one copy of the loop for each tile width. With
int8 weights the sums have 16 bits, of which a vector holds twice as many. Before they could overflow they are added to
the tile of floats, which holds integers exactly.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..runtime import INTEGER_LANES, LANES
from .compiler import MAX_GROUPS, cgutils
from .lanes import INT_VECTOR, VECTOR, spread, vector_at

_INDEX = cgutils.intp_t
_BYTES = ir.VectorType(cgutils.int8_t, INTEGER_LANES)
_NO_SUMS = ir.Constant(ir.VectorType(ir.IntType(16), INTEGER_LANES), None)


class _Loop:
    """The operands of `gather` or `scatter`, and the code that both need."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder = builder
        arrays = [context.make_array(signature.args[index])(context, builder, values[index]) for index in range(5)]
        self._tile, self._table = arrays[:2]
        self.starts, self.offsets, self.sizes = (array.data for array in arrays[2:])
        self._window = cgutils.unpack_tuple(builder, values[5])
        self.lines, self.steps = self._window[2:4]
        self._column, self.width, self.room = cgutils.unpack_tuple(builder, values[6])

    def read(self, pointer: Any, index: Any) -> Any:
        return self.builder.load(self.builder.gep(pointer, [index]))

    def currents(self, step: Any) -> Any:
        return self.builder.gep(
            self._tile.data, [self.builder.mul(step, self.builder.extract_value(self._tile.shape, 1))]
        )

    def events(self, line: Any, step: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
        """The first and the last event under one line of the kernel, and a function for an event's weights."""
        builder = self.builder
        first, span, _, steps, in_width, base, base_step = self._window
        row_length = builder.extract_value(self._table.shape, 1)
        pixel = builder.add(first, builder.mul(builder.add(step, builder.mul(line, steps)), in_width))
        begin, end = (builder.zext(self.read(self.starts, each), _INDEX) for each in (pixel, builder.add(pixel, span)))
        start = builder.add(builder.mul(builder.add(base, builder.mul(line, base_step)), row_length), self._column)
        weights = builder.gep(self._table.data, [start])

        def weights_of(event: Any) -> Any:
            return builder.gep(weights, [builder.mul(builder.zext(self.read(self.offsets, event), _INDEX), row_length)])

        return begin, end, weights_of


def _over_events(to_table: bool) -> Callable[..., Any]:
    def define(
        typing: Any, tile: Any, table: Any, starts: Any, offsets: Any, sizes: Any, window: Any, part: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            loop = _Loop(context, builder, signature, values)
            is_integer = table.dtype == types.int8
            done = builder.append_basic_block()
            choice = builder.switch(loop.width, done)
            for groups in range(1, MAX_GROUPS + 1):
                case = builder.append_basic_block()
                choice.add_case(_INDEX(groups * (INTEGER_LANES if is_integer else LANES)), case)
                builder.position_at_end(case)
                _add_integers(loop, groups) if is_integer else _add_floats(loop, groups, to_table)
                builder.branch(done)
            builder.position_at_end(done)

        tuples = types.UniTuple(types.intp, 7), types.UniTuple(types.intp, 3)
        return types.void(tile, table, starts, offsets, sizes, *tuples), generate

    return intrinsic(define)


gather = _over_events(to_table=False)
"""For each event in a window, add its size times its row of `table` to its step's row of `tile`.

`part` is the table's first column and the number of columns to use, and how many events 16 bits have room for.
"""

scatter = _over_events(to_table=True)
"""For each event in a window, add its size times its step's row of `tile` to its row of `table`."""


def _add_floats(loop: _Loop, groups: int, to_table: bool) -> None:
    """One line of the kernel goes through all steps before the next, so that its weights stay in the first cache."""
    builder = loop.builder
    signature = ir.FunctionType(VECTOR, [VECTOR] * 3)
    multiply_add = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.v{LANES}f32")
    held = [cgutils.alloca_once(builder, VECTOR) for _ in range(groups)]
    with cgutils.for_range(builder, loop.lines) as line, cgutils.for_range(builder, loop.steps) as step:
        begin, end, weights_of = loop.events(line.index, step.index)
        places = [vector_at(builder, loop.currents(step.index), group * LANES) for group in range(groups)]
        for place, register in zip(places, held, strict=True):
            builder.store(builder.load(place, align=4), register)
        with _rolled_range(builder, begin, end) as event:
            size = spread(builder, loop.read(loop.sizes, event))
            weights = weights_of(event)
            for group, register in enumerate(held):
                entry = vector_at(builder, weights, group * LANES)
                source, target = (register, entry) if to_table else (entry, register)
                operands = size, builder.load(source, align=4), builder.load(target, align=4)
                builder.store(builder.call(multiply_add, operands), target, align=4)
        for place, register in zip(places, () if to_table else held, strict=False):
            builder.store(builder.load(register), place, align=4)


def _add_integers(loop: _Loop, groups: int) -> None:
    builder = loop.builder
    sums = [cgutils.alloca_once(builder, _NO_SUMS.type) for _ in range(groups)]
    room_left, next_event = (cgutils.alloca_once(builder, _INDEX) for _ in range(2))

    def start_anew() -> None:
        builder.store(loop.room, room_left)
        for register in sums:
            builder.store(_NO_SUMS, register)

    def add_sums_to(currents: Any) -> None:
        for group, register in enumerate(sums):
            for half in (0, LANES):
                picked = ir.Constant(INT_VECTOR, list(range(half, half + LANES)))
                floats = builder.sitofp(builder.shuffle_vector(builder.load(register), _NO_SUMS, picked), VECTOR)
                place = vector_at(builder, currents, group * INTEGER_LANES + half)
                builder.store(builder.fadd(builder.load(place, align=4), floats), place, align=4)

    with cgutils.for_range(builder, loop.steps) as step:
        currents = loop.currents(step.index)
        start_anew()
        with cgutils.for_range(builder, loop.lines) as line:
            begin, end, weights_of = loop.events(line.index, step.index)
            builder.store(begin, next_event)

            # As many events as there is room for; if more are left, empty the sums and go round again.
            again, full, done = (builder.append_basic_block() for _ in range(3))
            builder.branch(again)
            builder.position_at_end(again)
            begin = builder.load(next_event)
            limit = builder.add(begin, builder.load(room_left))
            overflows = builder.icmp_signed("<", limit, end)
            stop = builder.select(overflows, limit, end)
            with _rolled_range(builder, begin, stop) as event:
                size = spread(builder, loop.read(loop.sizes, event), INTEGER_LANES)
                weights = builder.bitcast(weights_of(event), _BYTES.as_pointer())
                for group, register in enumerate(sums):
                    entry = builder.sext(builder.load(builder.gep(weights, [_INDEX(group)]), align=1), _NO_SUMS.type)
                    builder.store(builder.add(builder.load(register), builder.mul(entry, size)), register)
            builder.store(stop, next_event)
            builder.store(builder.sub(limit, stop), room_left)
            builder.cbranch(overflows, full, done)
            builder.position_at_end(full)
            add_sums_to(currents)
            start_anew()
            builder.branch(again)
            builder.position_at_end(done)
        add_sums_to(currents)


@contextmanager
def _rolled_range(builder: Any, begin: Any, end: Any) -> Iterator[Any]:
    """A loop that LLVM must not unroll. The CPU cannot foresee where a list of events ends, and would miss twice."""
    with cgutils.for_range(builder, end, start=begin) as loop:
        yield loop.index
        last_block = builder.basic_block
    module = builder.module
    hints = ir.MDValue(module, [], name=str(len(module.metadata)))
    hints.operands = hints, module.add_metadata(["llvm.loop.unroll.disable"])  # A loop's hints start with themselves.
    last_block.terminator.set_metadata("llvm.loop", hints)
