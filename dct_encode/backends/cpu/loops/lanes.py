"""The innermost loops of an event-driven layer, as LLVM code.

Sixteen float32 lanes are one Numba value, which LLVM maps to whatever vectors the CPU has. Numba's own vectoriser
cannot keep a tile of outputs in registers while the events pass. There is one copy of that loop for each tile width.
"""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from ..runtime import INTEGER_LANES, LANES
from .compiler import MAX_GROUPS, cgutils

VECTOR = ir.VectorType(ir.FloatType(), LANES)
INT_VECTOR = ir.VectorType(cgutils.int32_t, LANES)
BYTE_VECTOR = ir.VectorType(cgutils.int8_t, LANES)
ZEROS = ir.Constant(VECTOR, None)
BLOCK = 64  # Values tested for zero at once.
_INDEX = cgutils.intp_t
_BYTES = ir.VectorType(cgutils.int8_t, INTEGER_LANES)
_NO_SUMS = ir.Constant(ir.VectorType(ir.IntType(16), INTEGER_LANES), None)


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


@intrinsic
def floor(typing: Any, value: Any) -> Any:
    """Each lane, rounded down."""

    def build(builder: Any, value: Any) -> Any:
        signature = ir.FunctionType(VECTOR, [VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, f"llvm.floor.v{LANES}f32"), [value]
        )

    return _lanewise(build, value)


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
    """Sums have 16 bits, of which a vector holds twice as many. They move to the tile before they could overflow."""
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
