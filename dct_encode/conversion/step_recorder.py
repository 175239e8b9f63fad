"""Record a module that already spikes. The graph is that of one step, however the module lays out the others."""

import enum
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..layers import reading
from ..layers.arithmetic import Affine
from ..layers.reading import Call
from ..layers.shape import Reshape
from ..layers.symbolic import map_leaves
from ..network.graph import INPUT
from ..neuron.base import Neuron
from ..neuron.foreign import FRAMEWORKS
from ..neuron.general import Potential
from ..torch_utils.modules import tensors_in
from .folding import for_each_step
from .recorder import READS_VALUES, Recorder

RESHAPES = ("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze")
# Where a function's axes are among its arguments.
AXES_AT = dict.fromkeys(("cat", "concat", "mean", "sum", "amax", "softmax", "log_softmax", "narrow"), slice(1, 2))
AXES_AT |= {"chunk": slice(2, 3), "split": slice(2, 3), "transpose": slice(1, 3), "movedim": slice(1, 3)}
NUMPY_NAMES = {"axis": "dim", "keepdims": "keepdim"}  # Torch takes these too.
MIXES_STEPS = "It mixes the steps. Within a step, use only what the same step computed."


class Time(enum.Enum):
    """Which steps a tensor holds."""

    FIRST = "[N, ...] of the first step"
    LATER = "[N, ...] of another step. That repeats what the first did, which is checked by value afterwards"
    SEQUENCE = "[T, N, ...]"
    FOLDED = "[T * N, ...]"
    MEAN = "[N, ...], the mean of the node's output over the steps"


class StepRecorder(Recorder):
    """For a batch of `batch` samples and `steps` steps, which must differ.

    Args:
        read_whole: For each module that is not followed call by call, a function from the shape of one sample to the
            layers that give each of its outputs. The encoder, if it is inside, has None.
        steps: T.
        batch: N.
    """

    def __init__(self, read_whole: dict[nn.Module, Any], steps: int, batch: int) -> None:
        super().__init__()
        self._read_whole = read_whole
        self._steps = steps
        self._batch = batch
        self._times: dict[int, Time] = {}
        self.neurons: dict[nn.Module, list[str]] = {}  # The node of each use of a module of neurons.

    def run_on(self, model: nn.Module, x: Tensor, time: Time | None) -> Any:
        """The model's output for x. Without a `time`, x is images."""
        self._times[id(x)] = time or Time.LATER
        return self.run(model, x)

    def time_of(self, x: Tensor) -> Time:
        """Of a tensor that depends on the input."""
        return self._times[id(x)]

    def _note_function(self, name: str, signals: list[Tensor], result: Any, args: Any, kwargs: dict[str, Any]) -> None:
        x = signals[0]
        kwargs = {NUMPY_NAMES.get(key, key): value for key, value in kwargs.items()}
        times = [self.time_of(each) for each in signals]
        joins_steps = name in ("stack", "cat") and len(signals) == self._steps and len(result) == self._steps
        is_index = name in ("getitem", "setitem") and isinstance(args[1], int)
        if (
            joins_steps
            and Time.LATER not in times[:1]
            and set(times[1:]) <= {Time.LATER}
            and result.shape[1] == self._batch
        ):
            self._alias(result, x, Time.SEQUENCE)
        elif name == "setitem" and is_index and len(args[0]) == self._steps:  # A record is filled step by step.
            if not args[1]:
                self._alias(args[0], signals[-1], Time.SEQUENCE)
        elif name == "add" and Time.LATER in times and set(times) & {Time.FIRST, Time.MEAN}:  # A running sum.
            total = signals[times[0] is Time.LATER]
            self._over_steps(result, total, self._steps if self.time_of(total) is Time.FIRST else 1)
        elif Time.LATER in times:
            for part in tensors_in(result):
                self._alias(part, x, Time.LATER)
        elif name == "add" and len(signals) == 1 and result.shape == x.shape and _adds_zero(x, args):
            self._alias(result, x, times[0])
        elif name in RESHAPES and (time := self._time_after_reshape(times[0], result)):
            self._reshaped(name, x, result, time)
        elif Time.SEQUENCE in times:
            self._on_sequence(name, signals, result, args, kwargs)
        else:
            super()._note_function(name, signals, result, args, kwargs)
            self._times |= dict.fromkeys(map(id, tensors_in(result)), times[0])

    def _on_sequence(self, name: str, signals: list[Tensor], result: Any, args: Any, kwargs: dict[str, Any]) -> None:
        """The same call with the steps folded into the batch, unless it picks steps or averages them."""
        x = signals[0]
        axis = kwargs.get("dim", args[1] if len(args) > 1 else None)
        index = axis if isinstance(axis, tuple) else (axis,)
        if name == "unbind" and not axis:
            for step, part in enumerate(result):
                self._alias(part, x, Time.LATER if step else Time.FIRST)
        elif name == "getitem" and isinstance(index[0], int) and result.shape == x.shape[1:]:
            self._alias(result, x, Time.LATER if index[0] % self._steps else Time.FIRST)
        elif name in ("mean", "sum") and index == (0,) and result.shape == x.shape[1:]:
            self._over_steps(result, x, self._steps if name == "sum" else 1)
        elif not isinstance(result, Tensor | tuple | list) or any(
            part.shape[:2] != x.shape[:2] for part in tensors_in(result)
        ):
            self._refuse(name, x, result)
        else:
            args = list(map_leaves(args, self._folded))
            where = slice(1, None) if name == "permute" else AXES_AT.get(name, slice(0))
            args[where] = map_leaves(args[where], _one_axis_less)
            if name == "permute":
                args[1:] = [np.ravel(args[1:]).tolist()[1:]]
            elif name == "getitem" and index[0] is not ...:
                args[1] = index[1:]
            kwargs = map_leaves(kwargs, self._folded) | {
                key: map_leaves(kwargs[key], _one_axis_less) for key in kwargs.keys() & {"dim"}
            }
            parts = list(tensors_in(result))
            folded = [part.flatten(0, 1) for part in parts]
            super()._note_function(
                name, [each for each in tensors_in((args, kwargs)) if self.name_of(each)], folded, args, kwargs
            )
            for part, source in zip(parts, folded, strict=True):
                self._alias(part, source, Time.SEQUENCE)

    def _note_module(self, module: nn.Module, signals: list[Tensor], output: Any) -> None:
        parts = list(tensors_in(output))
        if self._read_whole.get(module, True) is None:  # The encoder
            time = Time.SEQUENCE if parts[0].shape[:2] == (self._steps, self._batch) else Time.FIRST
            self._alias(parts[0], self.example, Time.LATER if module in self.neurons else time)
            self.neurons[module] = [INPUT]
        elif signals and (self._keeps_state(module) or self.time_of(signals[0]) is Time.LATER):
            for part in parts:
                self._alias(part, signals[0], Time.LATER)
        elif signals and module in self._read_whole:
            # A neuron's further arguments are its own state.
            signals = [each for each in signals if self.time_of(each) is self.time_of(signals[0])]
            for part, layers in zip(parts, self._read_whole[module](self._sample(signals[0])), strict=False):
                self._chain(layers, signals, part, self.time_of(signals[0]))
                if any(isinstance(layer, Neuron) for layer in layers):
                    name = next(node.name for node in reversed(self.nodes) if node.fires)
                    self.neurons.setdefault(module, []).append(name)
        elif signals:
            super()._note_module(module, signals, output)
            self._times |= dict.fromkeys(map(id, parts), self.time_of(signals[0]))

    def _keeps_state(self, module: nn.Module) -> bool:
        """Whether these are neurons that go on from an earlier call. Our own start anew at each."""
        return module in self.neurons and not isinstance(module, Neuron)

    def _add(self, call: Call, layer: nn.Module, hint: str | None = None) -> str:
        is_of_mean = self._times.get(id(call.x)) is Time.MEAN
        return super()._add(call, layer if is_of_mean else for_each_step(layer).eval(), hint)

    def _is_one_layer(self, module: nn.Module) -> bool:
        is_frameworks = type(module).__module__.startswith(FRAMEWORKS) and not any(module.children())
        return module in self._read_whole or is_frameworks or super()._is_one_layer(module)

    def _is_read_whole(self, module: nn.Module) -> bool:
        return module in self._read_whole or (super()._is_one_layer(module) and reading.has_reader(module))

    def _sizes(self, signal: Tensor) -> tuple[int, ...]:
        return tuple(signal.shape)  # The network takes only this size.

    def _time_after_reshape(self, time: Time, result: Tensor) -> Time | None:
        """None for an ordinary reshape of a batch."""
        if time is Time.FIRST:
            return Time.SEQUENCE if result.shape[:2] == (1, self._batch) else None
        if time is not Time.MEAN and result.shape[:2] == (self._steps, self._batch):
            return Time.SEQUENCE
        return Time.FOLDED if time is Time.SEQUENCE and result.shape[:1] == (self._steps * self._batch,) else None

    def _reshaped(self, name: str, x: Tensor, result: Tensor, time: Time) -> None:
        shape = result.shape[2 if time is Time.SEQUENCE else 1 :]
        layers = [] if shape == self._sample(x) else [nn.Flatten() if len(shape) == 1 else Reshape(shape)]
        self._chain(layers, [x], result, time, name)

    def _over_steps(self, result: Tensor, x: Tensor, factor: int) -> None:
        layers = [Affine(x.new_tensor(factor), x.new_zeros(()))] * (factor > 1)
        self._chain(layers, [x], result, Time.MEAN, "sum")

    def _chain(
        self, layers: Sequence[nn.Module], signals: list[Tensor], result: Tensor, time: Time, name: str = ""
    ) -> None:
        """The layers in a row. Any that are not the main one get a suffix."""
        sources = tuple(self._signals[id(each)][1] for each in signals)
        for layer in layers:
            is_main = len(layers) == 1 or isinstance(layer, Neuron)
            suffix = f":{type(layer).__name__.lower()}" * (not is_main or isinstance(layer, Potential))
            sources = (self._append(name, layer.eval(), sources, suffix),)
        self._signals[id(result)] = result, sources[0]
        self._times[id(result)] = time

    def _alias(self, result: Tensor, x: Tensor, time: Time) -> None:
        self._chain([], [x], result, time)

    def _refuse(self, name: str, x: Tensor, result: Any) -> None:
        blocker = self._add(
            Call(name, [x], x), nn.Identity(), MIXES_STEPS if any(True for _ in tensors_in(result)) else READS_VALUES
        )
        self.escapes += [blocker] * (not isinstance(result, Tensor | tuple | list))
        for part in tensors_in(result):
            self._signals[id(part)] = part, blocker
            self._times[id(part)] = Time.MEAN

    def _sample(self, x: Tensor) -> torch.Size:
        return x.shape[2 if self.time_of(x) is Time.SEQUENCE else 1 :]

    def _folded(self, value: Any) -> Any:
        if not (self.name_of(value) and self.time_of(value) is Time.SEQUENCE):
            return value
        self._alias(folded := value.flatten(0, 1), value, Time.FOLDED)
        return folded


def _one_axis_less(axis: Any) -> Any:
    return axis - 1 if isinstance(axis, int) and axis > 0 else axis


def _adds_zero(x: Tensor, operands: Sequence[Any]) -> bool:
    """As the start of a running sum does."""
    return not any(torch.as_tensor(each).any() for each in operands if each is not x)
