"""A network's tables and lists of calls, for `runtime/layers.c`.

A stage computes one node at one position, together with the nodes before it that need no neighbours. Only its result is
stored, so currents rarely are. Where the next stage needs the same currents, as a residual block's second does, it
follows a few positions behind in the same loop, and takes them from a small ring.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...analysis.bits import ENDLESS, bounds_of, largest_membrane
from ...layers.activation import ClippedReLU
from ...layers.arithmetic import Add, Affine, StepAffine
from ...layers.integer import BYTES, LARGEST_BYTE, PACKED_BITS, Rounding, SumPool, largest_weight
from ...layers.kind import is_weighted
from ...layers.operations import Operation
from ...layers.pooling import RateMaxPool
from ...network.graph import INPUT, Node, readers_of
from ...neuron.general_step import LEAK_STEPS
from .arena import Buffer, offsets_of
from .lowering import COPIES, NEURONS, Axis, Shapes, has_window, window_of
from .neurons import neurons_in_c
from .source import Tables, comment, constants, function

BATCH = 128  # The most events that are added in one call.
MAX_INT16 = 2**15 - 1
MAX_MEMBRANE = 2**30


@dataclass(eq=False)
class Stage:
    """What is done at each of a node's positions."""

    node: str
    calls: list[str] = field(default_factory=list)
    computes: list[str] = field(default_factory=list)
    reads: dict[str, float] = field(default_factory=dict)  # The stored nodes, and how many positions ahead at most.
    currents: dict[str, slice] = field(default_factory=dict)  # Each weighted node's calls.
    lag: int | None = None  # By how many positions it follows the stage before, in one loop.


class Layers:
    """Plans `lowered` nodes. It adds to the `tables`.

    Attributes:
        uses: How often each weighted node is computed.
        state_size: For a stream, whose `steps` are None: the integers that its neurons carry from step to step.
    """

    def __init__(self, nodes: list[Node], shapes: Shapes, steps: int | None, reduction: str, tables: Tables) -> None:
        self._nodes = {node.name: node for node in nodes}
        self._numbers = {name: index for index, name in enumerate([INPUT, *self._nodes])}
        self._shapes = shapes
        self._steps = steps or 1
        self._is_stream = steps is None
        self._reduction = reduction
        self._largest_state = 1
        self.state_size = 0
        self._tables = tables
        self._ranges = _ranges(nodes, shapes, steps)
        self._structs: dict[str, str] = {}
        self._stages: list[Stage] = []
        self._stored: set[str] = set()
        self._most_taps = 1
        self.uses: Counter[str] = Counter()

        # 1. Make a stage for each node that must be stored, and one for the output.
        for name in [INPUT, *_needing_storage(nodes, shapes)]:
            self._store(name)
        self._stages.append(self._stage(nodes[-1].name if nodes else INPUT))

        # 2. Let stages that need the same currents share a loop.
        self._rings: dict[str, tuple[Stage, int]] = {}  # For currents that are kept: who needs them, and the words.
        for first, second in pairwise(self._stages):
            self._share_currents(first, second)
        self._loops: list[list[Stage]] = []
        for stage in self._stages:
            self._loops.append([stage] if stage.lag is None else [*self._loops.pop(), stage])

        # 3. Place all buffers in one arena.
        buffers = self._buffers()
        self._offsets = offsets_of(buffers)
        self._words = max(self._offsets[name] + buffer.words for name, buffer in buffers.items())

    def constants(self) -> str:
        """What must come before the runtime."""
        sizes = {"STEPS": self._steps, "WIDEST": self._widest, "MOST_TAPS": self._most_taps, "BATCH": BATCH}
        sizes |= {"LARGEST_STATE": self._largest_state, "INPUT_PEAK": LARGEST_BYTE if BYTES in self._nodes else 1}
        return constants(**sizes, IS_LAST=self._reduction == "last", IS_MEAN=self._reduction == "mean")

    def ram(self) -> dict[str, int]:
        """The bytes of the arrays, by a name that tells if they are used."""
        rows = {"values": 4 * self._steps, "membranes": 4 * self._largest_state, "short_sums": 2}
        fixed = {"arena": 4 * self._words, "seen": 8 * self._most_taps, "listed": 8 * (BATCH + 3)}
        return fixed | {name: size * self._widest for name, size in rows.items()}

    def definitions(self) -> list[str]:
        """What comes after the runtime. The last is `run_layers`."""
        arena = f"/* Maps that are not needed at the same time share this. */\nstatic uint32_t arena[{self._words}];"
        parts = [arena, *(self._map_definition(stage.node) for stage in self._stages[:-1])]
        for ring in self._rings:
            parts.append(f"static int32_t *const {ring} = (int32_t *)(arena + {self._offsets[ring]});")
        parts += self._structs.values()
        lines = []
        for loop in self._loops:
            calls = []
            for stage in loop:
                definition, call = self._function(stage)
                parts.append(definition)
                calls.append(call)
            lines += _loop(calls, self._sizes(loop[0].node)[1], loop[-1].lag or 0)
        return [*parts, function("run_layers(const int8_t *spikes, int32_t *out)", lines)]

    def _function(self, stage: Stage) -> tuple[str, str]:
        """Its definition, and a call with a gap for the position."""
        channels, positions = self._sizes(stage.node)
        end = f"store({self._map(stage.node)}, at);"
        parameter, argument = (", const int8_t *spikes", ", spikes") if stage is self._stages[0] else ("", "")
        if stage is self._stages[-1]:
            end = f"add_to_outputs(out, {channels}, {positions}, at);"
            parameter = ", int32_t *out"
            argument = ", out"
        name = f"stage_{self._stages.index(stage)}"
        definition = function(f"{name}(int at{parameter})", [f"clear({channels});", *stage.calls, end])
        return f"{comment(', '.join(stage.computes))}\n{definition}", f"{name}({{}}{argument});"

    # From nodes to calls

    def _store(self, name: str) -> None:
        if name not in self._stored:
            self._stages.append(self._stage(name))
            self._stored.add(name)

    def _stage(self, name: str) -> Stage:
        stage = Stage(name)
        self._compute(name, stage)
        return stage

    def _read(self, name: str, stage: Stage, ahead: float = math.inf) -> str:
        self._store(name)
        stage.reads[name] = max(ahead, stage.reads.get(name, 0))
        return self._map(name)

    def _only_adds(self, name: str) -> bool:
        """Whether the node's calls leave alone what `values` holds already."""
        layer = self._nodes[name].layer if name not in self._stored else None
        return layer is None or is_weighted(layer) or isinstance(layer, SumPool) or _is_move(layer)

    def _compute(self, name: str, stage: Stage) -> None:
        """Append the calls that put the node's output into `values`."""
        channels, positions = self._sizes(name)
        if name in self._stored:
            stage.calls.append(f"add_map({self._read(name, stage, 0)}, at);")
            return
        if name == INPUT:
            stage.calls.append(f"add_spikes(spikes, {channels}, {positions}, at);")
            stage.computes.append(name)
            return
        node = self._nodes[name]
        layer = node.layer
        if is_weighted(layer):
            self._weights(node, stage)
        elif has_window(layer):
            call = "add_window" if isinstance(layer, SumPool) else "take_largest"
            call = "take_growth_of_largest" if isinstance(layer, RateMaxPool) else call
            window = self._struct("Window", "window", name, self._window(node, node.inputs[0]))
            stage.calls.append(f"{call}({self._read(node.inputs[0], stage)}, {window}, at);")
        elif _is_move(layer):
            self._moves(node, stage)
        elif len(node.inputs) == 2:
            first, second = sorted(node.inputs, key=self._only_adds)
            if not isinstance(layer, Add) or not self._only_adds(second):
                self._store(second)
            self._compute(first, stage)
            if isinstance(layer, Add):
                self._compute(second, stage)
            else:
                stage.calls.append(f"multiply_by_map({self._read(second, stage)}, at);")
        else:
            self._compute(node.inputs[0], stage)
            stage.calls.extend(self._in_place(node))
        stage.computes.append(name)

    def _in_place(self, node: Node) -> list[str]:
        layer: Any = node.layer
        channels, _ = self._sizes(node.name)

        def call(name: str, title: str, values: Any) -> str:
            return f"{name}({self._for_each_channel(title, node.name, values)}, {channels});"

        if isinstance(layer, ClippedReLU):
            return [f"rectify({channels});"]
        if isinstance(layer, Operation):
            return [call("cap", "ceiling", layer.operand1)]
        if isinstance(layer, Affine):
            shift = [call("add_bias", "bias", layer.shift)] if layer.shift.any() else []
            return [call("multiply", "factors", layer.scale), *shift]
        if isinstance(layer, Rounding):  # Analog input arrives as bytes already.
            return [f"rescale({LEAK_STEPS if node.name == BYTES else round(layer.factor * LEAK_STEPS)}, {channels});"]
        if isinstance(layer, StepAffine):
            scales = self._table("scale", node.name, layer.scale.expand(-1, channels), "int32")
            shifts = self._table("shift", node.name, layer.shift.expand(-1, channels), "int32")
            return [f"scale_each_step({scales}, {shifts}, {channels});"]
        return [self._neurons(node)]

    def _neurons(self, node: Node) -> str:
        channels, positions = self._sizes(node.name)
        call, fields, size = neurons_in_c(
            node.layer,
            lambda title, values: self._for_each_channel(title, node.name, values),
            lambda title, values: self._table(title, node.name, values, "int8"),
        )
        struct = self._struct("Neurons", "neurons", node.name, *fields)
        if call != "fire_lif":
            return f"{call}({struct}, {channels});"
        self._largest_state = max(self._largest_state, size)
        if not self._is_stream:
            return f"fire_lif({struct}, at_rest({size * channels}), {channels});"
        self.state_size += size * channels * positions
        first = self.state_size - size * channels * positions
        return f"fire_lif({struct}, stream_state + {first} + at * {size * channels}, {channels});"

    def _weights(self, node: Node, stage: Stage) -> None:
        layer: Any = node.layer
        source = node.inputs[0]
        if source not in self._stored:  # A linear layer reads the map behind a Flatten, as one large window.
            source = self._nodes[source].inputs[0]
        inputs, _ = self._sizes(source)
        outputs, _ = self._sizes(node.name)
        groups = getattr(layer, "groups", 1)
        is_packed = layer.bits <= PACKED_BITS
        table = self._table("table", node.name, _weight_rows(layer, inputs, outputs), "uint8" if is_packed else "int8")
        # So many rows can be summed in 16 bits.
        batch = min(BATCH, MAX_INT16 // max(1, largest_weight(layer.bits) * self._peak(source)))
        adder = "add_any_rows" if groups > 1 or not batch else "add_nibble_rows" if is_packed else "add_byte_rows"
        fields = f"{{{self._window(node, source)}}}", inputs, outputs, groups, batch or BATCH, adder
        weights = self._struct(
            "Weights", "weights", node.name, *fields, *(("NULL", table) if is_packed else (table, "NULL"))
        )
        start = len(stage.calls)
        ahead = _ahead(*window_of(layer, self._shapes[source], self._shapes[node.name]))
        stage.calls.append(f"add_weighted({self._read(source, stage, ahead)}, {weights}, at);")
        if layer.bias is not None:
            stage.calls.append(f"add_bias({self._for_each_channel('bias', node.name, layer.bias)}, {outputs});")
        stage.currents[node.name] = slice(start, len(stage.calls))
        self.uses[node.name] += 1

    def _share_currents(self, first: Stage, second: Stage) -> None:
        """If the first stage begins with weights that the second has too, let the second follow it."""
        name = next((name for name, calls in first.currents.items() if calls.start == 0), "")
        lag = second.reads.get(first.node, 0)
        if name not in second.currents or first.lag is not None or lag == math.inf:
            return
        second.lag = int(lag)
        channels, _ = self._sizes(name)
        ring = f"ring_{self._numbers[name]}"
        slot = f"{ring} + at % {second.lag + 1} * {self._steps * channels}"
        first.calls.insert(first.currents[name].stop, f"keep({slot}, {channels});")
        second.calls[second.currents[name]] = [f"add_kept({slot}, {channels});"]
        self._rings[ring] = second, (second.lag + 1) * self._steps * channels
        self.uses[name] -= 1

    def _moves(self, node: Node, stage: Stage) -> None:
        """Where each value comes from is found by running the layer on the values' numbers."""
        channels, _ = self._sizes(node.name)
        for place, source in enumerate(node.inputs):
            inputs = [torch.zeros(1, *self._shapes[name][1:], dtype=torch.float64) for name in node.inputs]
            width, length = self._sizes(source)
            inputs[place] += torch.arange(1, width * length + 1).view(length, width).T.reshape(inputs[place].shape)
            moved = node.layer(*inputs).long().reshape(channels, -1).T - 1
            positions = torch.where(moved < 0, -1, moved // width).amax(1, keepdim=True)
            order = torch.where(moved < 0, -1, moved % width).amax(0)
            if moved.equal(torch.where((positions < 0) | (order < 0), -1, positions * width + order)):
                at = self._table(f"positions{place}", node.name, positions, "int32")
                call = "add_channels", f"{at}[at], {self._table(f'order{place}', node.name, order, 'int32')}"
            else:
                call = "add_moved", f"{self._table(f'sources{place}', node.name, moved, 'int32')} + at * {channels}"
            stage.calls.append(f"{call[0]}({self._read(source, stage)}, {call[1]}, {channels});")

    # Definitions

    def _table(self, title: str, node: str, values: Any, dtype: str) -> str:
        name = f"{title}_{self._numbers[node]}"
        return name if name in self._tables.bytes else self._tables.add(name, values, dtype)

    def _for_each_channel(self, title: str, node: str, values: Tensor) -> str:
        return self._table(title, node, values.flatten().expand(self._sizes(node)[0]), "int32")

    def _struct(self, c_type: str, title: str, node: str, *fields: Any) -> str:
        name = f"{title}_{self._numbers[node]}"
        self._structs[name] = f"static const {c_type} {name} = {{{', '.join(map(str, fields))}}};"
        return f"&{name}"

    def _window(self, node: Node, source: str) -> str:
        axes = window_of(node.layer, self._shapes[source], self._shapes[node.name])
        self._most_taps = max(self._most_taps, math.prod(axis.taps for axis in axes))
        return ", ".join(f"{{{', '.join(map(str, axis))}}}" for axis in axes)

    def _map(self, name: str) -> str:
        return f"&map_{self._numbers[name]}"

    def _map_definition(self, name: str) -> str:
        item, mask, _ = self._layout(name)
        start = self._offsets[name]
        kinds = (1, "int8_t"), (4, "int32_t")
        arrays = (f"({kind} *)(arena + {start + mask})" if size == item else "NULL" for size, kind in kinds)
        fields = f"{self._sizes(name)[0]}, arena + {start}, {', '.join(arrays)}"
        return f"static const Map map_{self._numbers[name]} = {{{fields}}};"

    # Memory

    @property
    def _widest(self) -> int:
        return 32 * max(-(-self._sizes(stage.node)[0] // 32) for stage in self._stages)

    def _sizes(self, name: str) -> tuple[int, int]:
        """The channels and the positions."""
        return self._shapes[name][1], self._shapes[name][2:].numel()

    def _peak(self, name: str) -> int:
        return max(map(abs, self._ranges[name]))

    def _layout(self, name: str) -> tuple[int, int, int]:
        """A stored node's bytes for a value, its mask's words, and all its words."""
        channels, positions = self._sizes(name)
        low, high = self._ranges[name]
        item = 0 if low >= 0 and high <= 1 else 1 if self._peak(name) < 2**7 else 4
        mask = positions * self._steps * -(-channels // 32)
        return item, mask, mask + -(-positions * self._steps * channels * item // 4)

    def _buffers(self) -> dict[str, Buffer]:
        buffers: dict[str, Buffer] = {}
        for time, loop in enumerate(self._loops):
            for stage in loop:
                buffers |= {name: buffers[name]._replace(last=time) for name in stage.reads}
                buffers |= {
                    ring: Buffer(words, time, time) for ring, (user, words) in self._rings.items() if user is stage
                }
                if stage is not self._stages[-1]:
                    buffers[stage.node] = Buffer(self._layout(stage.node)[2], time, time)
        return buffers


def _needing_storage(nodes: list[Node], shapes: Shapes) -> Iterator[str]:
    """The nodes that several others read, or that are read at other positions than their own."""
    readers = readers_of(nodes)
    for name, layer, _ in nodes[:-1]:
        is_shared = len(readers[name]) > (2 if is_weighted(layer) else 1)
        is_looked_at = any(has_window(each.layer) or _is_move(each.layer) for each in readers[name])
        is_for_linear = isinstance(layer, nn.Flatten) and all(isinstance(r.layer, nn.Linear) for r in readers[name])
        if (is_shared or is_looked_at) and not (is_for_linear and len(shapes[name]) == 2):
            yield name


def _weight_rows(layer: Any, inputs: int, outputs: int) -> Any:
    """A row for each tap and input channel: what one spike there adds. Narrow weights lie two in a byte."""
    groups = getattr(layer, "groups", 1)
    weight = layer.weight.transpose(0, 1) if getattr(layer, "transposed", False) else layer.weight
    rows = weight.reshape(groups, outputs // groups, inputs // groups, -1).permute(3, 0, 2, 1).flatten(0, 2).numpy()
    if layer.bits > PACKED_BITS:
        return rows
    low, high = np.split(np.pad(rows, ((0, 0), (0, rows.shape[1] % 2))) + 8, 2, axis=1)
    return low.astype("uint8") | high.astype("uint8") << 4


def _ahead(down: Axis, across: Axis) -> float:
    """How many positions a window reaches beyond its own, if its output has the size of its input."""
    if any(axis.kind != "PLAIN" or axis.stride > 1 or axis.inputs != axis.outputs for axis in (down, across)):
        return math.inf
    rows, columns = (max(0, (axis.taps - 1) * axis.dilation - axis.padding) for axis in (down, across))
    return rows * across.inputs + columns


def _loop(calls: list[str], positions: int, lag: int) -> list[str]:
    """Over one stage, or over two of which the second is `lag` positions behind."""
    if len(calls) == 1:
        return [f"for (int at = 0; at < {positions}; at++)", f"    {calls[0].format('at')}"]
    return [
        f"for (int at = 0; at < {positions} + {lag}; at++) {{",
        *(f"    if (at < {positions})", f"        {calls[0].format('at')}"),
        *(f"    if (at >= {lag})", f"        {calls[1].format(f'at - {lag}')}"),
        "}",
    ]


def _is_move(layer: nn.Module) -> bool:
    return isinstance(layer, (*COPIES, nn.Sequential))


def _ranges(nodes: list[Node], shapes: Shapes, steps: int | None) -> dict[str, tuple[int, int]]:
    """The least and the largest value that any spikes can give each node. It refuses what could overflow."""
    bounds = bounds_of(nodes, shapes[INPUT][1:], steps or ENDLESS)
    for node in nodes:
        layer = node.layer
        is_summed = node is nodes[-1] or isinstance(layer, RateMaxPool)
        largest = float(bounds[node.name].peak.amax()) * (steps if is_summed and steps else 1)
        if isinstance(layer, NEURONS):
            largest = largest_membrane(layer, bounds[node.inputs[0]], steps or ENDLESS)
        if largest > MAX_MEMBRANE:
            raise ValueError(
                f"Cannot export '{node.name}', whose values could outgrow 32 bits. Use fewer steps or bits."
            )
    return {name: (math.floor(each.low.amin()), math.ceil(each.high.amax())) for name, each in bounds.items()}
