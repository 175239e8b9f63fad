"""Record a module that already spikes. The graph is that of one step, however the module lays out the others."""

import enum
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..layers import reading
from ..layers.arithmetic import Affine, StepAffine, as_affine
from ..layers.kind import kind_of
from ..layers.reading import Call
from ..layers.shape import Permute, Reshape
from ..layers.symbolic import map_leaves, symbolic
from ..network.graph import INPUT
from ..neuron.base import Neuron
from ..neuron.foreign import FRAMEWORKS
from ..neuron.general import GeneralSettings, Potential
from ..torch_utils.modules import deep_copy, tensors_in
from .folding import for_each_step
from .recorder import READS_VALUES, Recorder

RESHAPES = ("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze")
PERMUTATIONS = ("permute", "transpose", "movedim", "moveaxis", "swapaxes", "swapdims")
REPETITIONS = ("repeat", "expand", "tile", "broadcast_to", "repeat_interleave")
# Where a function's axes are among its arguments.
AXES_AT = dict.fromkeys(("cat", "concat", "mean", "sum", "amax", "softmax", "log_softmax", "narrow"), slice(1, 2))
AXES_AT |= dict.fromkeys(("squeeze", "unsqueeze", "unflatten", "unbind", "select"), slice(1, 2))
AXES_AT |= {"chunk": slice(2, 3), "split": slice(2, 3), "flatten": slice(1, 3)}
NUMPY_NAMES = {"axis": "dim", "keepdims": "keepdim"}  # Torch takes these too.
MIXES_STEPS = "It mixes the steps. Within a step, use only what the same step computed."


class Time(enum.Enum):
    """Which steps a tensor holds."""

    STILL = "[N, ...], the same at every step"
    FIRST = "[N, ...] of the first step"
    LAST = "[N, ...] of the last step"
    OTHER = "[N, ...] of another step. That repeats what the first did, which is checked by value afterwards"
    SEQUENCE = "[T, N, ...] or [N, T, ...]"
    FOLDED = "[T * N, ...]"
    MEAN = "[N, ...], the mean of the node's output over the steps"


class NeuronUse(NamedTuple):
    """One place in the graph where a module of neurons serves."""

    spikes: str  # The node that gives its output,
    membrane: str | None  # and the one that gives its `mem`.
    before: nn.Sequential  # From the module's input to those nodes' input.


LayersFor = Callable[[torch.Size], list[nn.Module]]
"""From the shape of one sample to the layers that compute what a module does."""


class StepRecorder(Recorder):
    """Records a run of `steps` steps on `batch` samples. The two numbers must differ.

    Args:
        read_whole: The layers for each module that is not followed call by call. An encoder has None.
        step_norms: For each batch norm that serves one step alone, the list of those for all steps.
        steps: T.
        batch: N.
    """

    def __init__(
        self, read_whole: dict[nn.Module, LayersFor | None], step_norms: dict[nn.Module, Any], steps: int, batch: int
    ) -> None:
        super().__init__()
        self.uses: dict[nn.Module, list[NeuronUse]] = {}
        self.mixers: list[str] = []  # Placeholders for calls that mix the steps. Nothing after them is recorded.
        self._read_whole = read_whole
        self._step_norms = step_norms
        self._steps = steps
        self._batch = batch
        self._times: dict[int, Time] = {}
        self._calls: Counter[nn.Module] = Counter()
        self._first_outputs: dict[nn.Module, list[str]] = {}
        self._is_at_last_step = False

    def run_on(self, model: nn.Module, x: Tensor, time: Time, step: Tensor) -> Any:
        """The model's output for x, which holds `step` [N, ...] in some layout, and perhaps flattened."""
        self._modules.append(("", nn.Sequential()))  # In whose name a first Flatten is added.
        self.example = step
        self.shapes[INPUT] = step.shape
        self._signals[id(step)] = step, INPUT
        self._times[id(x)] = time
        is_flattened = time is not Time.OTHER and len(self._sample(x)) < step.ndim - 1
        self._chain([nn.Flatten()] * is_flattened, [step], x, time, "flatten")
        return self._run(model, x)

    def time_of(self, x: Tensor) -> Time:
        """Of a tensor that depends on the input."""
        return self._times[id(x)]

    # Functions

    def _note_function(self, name: str, signals: list[Tensor], result: Any, args: Any, kwargs: dict[str, Any]) -> None:
        kwargs = {NUMPY_NAMES.get(key, key): value for key, value in kwargs.items()}
        if self._gathers_steps(name, signals, result, args):
            return
        times = {self.time_of(each) for each in signals}
        time, *other_times = (times - {Time.STILL}) or times
        if time is Time.STILL and (norms := self._step_norms.get(self._modules[-1][1])):
            time = self._time_at(list(norms).index(self._modules[-1][1]))
        if other_times and times & {Time.SEQUENCE, Time.FOLDED} and Time.OTHER not in times:
            self._refuse(name, signals[0], result)
        elif other_times or time is Time.OTHER:
            for part in tensors_in(result):
                self._alias(part, signals[0], Time.OTHER)
        elif name == "add" and len(signals) == 1 and result.shape == signals[0].shape and _adds_zero(signals[0], args):
            self._alias(result, signals[0], time)
        elif not self._lays_out_steps(name, signals[0], result, args, kwargs):
            if time is Time.SEQUENCE:
                self._on_sequence(name, signals, result, args, kwargs)
            else:
                self._is_at_last_step = time is Time.LAST
                super()._note_function(name, signals, result, args, kwargs)
                self._times |= dict.fromkeys(map(id, tensors_in(result)), time)

    def _gathers_steps(self, name: str, signals: list[Tensor], result: Any, args: Any) -> bool:
        """Note a call that stacks the steps, writes one into a record, or adds one to a running sum."""
        times = [self.time_of(each) for each in signals]
        is_later = [time in (Time.OTHER, Time.LAST) for time in times]
        if name in ("stack", "cat") and len(signals) == self._steps and self._is_sequence(result):
            are_steps = times[0] is Time.STILL or all(is_later[1:]) or signals[0].shape[:2].numel() == self._batch
            if are_steps and not is_later[0]:
                self._alias(result, signals[0], Time.SEQUENCE)
                return True
        if name == "setitem" and self._is_sequence(args[0]) and self._step_picked(args[1]) is not None:
            if times[-1] is Time.FIRST:
                self._alias(args[0], signals[-1], Time.SEQUENCE)
            return True
        if name == "add" and any(is_later) and {Time.FIRST, Time.MEAN} & set(times):
            total = signals[is_later[0]]
            self._mean_of(result, total, self._steps if self.time_of(total) is Time.FIRST else 1)
            return True
        return False

    def _lays_out_steps(self, name: str, x: Tensor, result: Any, args: Any, kwargs: dict[str, Any]) -> bool:
        """Note a call that adds, repeats, folds or unfolds the axis of the steps. It may reshape each sample too."""
        time = self.time_of(x)
        adds_axis = name == "getitem" and result.numel() == x.numel() and time is not Time.SEQUENCE
        if not (name in RESHAPES or name in REPETITIONS or adds_axis) or time is Time.MEAN:
            return False
        copies = result.numel() // x.numel()
        steps = x.numel() // self._sample(x).numel() // self._batch * copies
        if copies > 1 and steps != self._steps:
            return False
        if result.shape[:2] in ((steps, self._batch), (self._batch, steps)):
            is_new_sample_axis = steps == 1 and result.shape[0] == self._batch and time is not Time.SEQUENCE
            keeps_layout = time is Time.SEQUENCE and copies == 1 and name not in ("view", "reshape")
            if keeps_layout or is_new_sample_axis:
                return False
            after = Time.SEQUENCE
        elif result.shape[:1] == (steps * self._batch,) and (time is Time.SEQUENCE or copies > 1):
            after = Time.FOLDED if steps == self._steps else Time.STILL
        else:
            return False
        shape = result.shape[2 if after is Time.SEQUENCE else 1 :]
        layers: list[nn.Module] = []
        if shape != self._sample(x):
            # The sizes that it was given say how they follow the input's.
            given = np.array([*args[1:], *kwargs.values()], object).ravel() if name in ("view", "reshape") else shape
            layers = [nn.Flatten() if len(shape) == 1 else Reshape(self._resolved(given[-len(shape) :], x))]
        self._chain(layers, [x], result, after, name)
        return True

    def _on_sequence(self, name: str, signals: list[Tensor], result: Any, args: Any, kwargs: dict[str, Any]) -> None:
        """Note a call that picks steps or averages them, or else the same call with the steps folded into the batch."""
        x = next(each for each in signals if self.time_of(each) is Time.SEQUENCE)
        parts = tensors_in(result)
        time_axis = int(len(x) == self._batch)
        axis: Any = kwargs.get("dim", args[1] if len(args) > 1 else 0 if name == "unbind" else None)
        is_on_time = name in AXES_AT and np.ravel(axis).tolist() in ([time_axis], [time_axis - x.ndim])
        is_one_step = bool(parts) and parts[0].shape == (self._batch, *self._sample(x))
        if name == "unbind" and is_on_time:
            for index, part in enumerate(parts):
                self._alias(part, x, self._time_at(index))
        elif name in ("getitem", "select") and is_one_step and (step := self._step_picked(args[-1])) is not None:
            self._alias(result, x, self._time_at(step))
        elif name in ("mean", "sum") and is_on_time and is_one_step:
            self._mean_of(result, x, self._steps if name == "sum" else 1)
        elif name in PERMUTATIONS and (order := _order_of(name, args, kwargs))[:2] in ([0, 1], [1, 0]):
            order = [0, *(each - 1 for each in order[2:])]
            self._chain([Permute(order)] * (order != sorted(order)), [x], result, Time.SEQUENCE, name)
        elif name == "mul" and len(signals) == 1 and (factors := self._factor_of_each_step(x, args)) is not None:
            self._chain([StepAffine(factors, 0 * factors)], [x], result, Time.SEQUENCE, name)
        elif not parts or is_on_time or name in PERMUTATIONS or any(part.shape[:2] != x.shape[:2] for part in parts):
            self._refuse(name, x, result)
        else:
            self._as_folded(name, parts, args, kwargs)

    def _as_folded(self, name: str, parts: list[Tensor], args: Any, kwargs: dict[str, Any]) -> None:
        args = list(map_leaves(args, self._folded))
        kwargs = map_leaves(kwargs, self._folded)
        axes = AXES_AT.get(name, slice(0))
        args[axes] = map_leaves(args[axes], _one_axis_less)
        kwargs |= {key: map_leaves(value, _one_axis_less) for key, value in kwargs.items() if key.endswith("_dim")}
        kwargs |= {key: map_leaves(kwargs[key], _one_axis_less) for key in kwargs.keys() & {"dim"}}
        if name == "getitem" and isinstance(args[1], tuple) and args[1][0] is not ...:
            args[1] = args[1][1:]
        elif name == "expand":
            args[1:] = [np.array(args[1:], object).ravel().tolist()[1:]]
        folded = [part.flatten(0, 1) for part in parts]
        signals = [each for each in tensors_in((args, kwargs)) if self.name_of(each)]
        self._is_at_last_step = False
        super()._note_function(name, signals, folded, args, kwargs)
        for part, source in zip(parts, folded, strict=True):
            self._alias(part, source, Time.SEQUENCE)

    # Modules

    def _note_module(self, module: nn.Module, signals: list[Tensor], output: Any) -> None:
        parts = tensors_in(output)
        if module in self._read_whole and self._read_whole[module] is None:  # An encoder
            time = Time.SEQUENCE if self._is_sequence(parts[0]) else self._time_at(self._calls[module])
            self._calls[module] += 1
            self._alias(parts[0], self.example, time)
            return
        if not signals:
            return
        time = self.time_of(signals[0])
        self._is_at_last_step = time is Time.LAST
        if module in self._first_outputs:  # Its neurons go on from an earlier call.
            time = self._time_at(self._calls[module])
            self._calls[module] += 1
            for tensor, name in zip(_spikes_and_membrane(module, parts), self._first_outputs[module], strict=False):
                self._signals[id(tensor)] = tensor, name
                self._times[id(tensor)] = time
        elif time is Time.OTHER:
            for part in parts:
                self._alias(part, signals[0], time)
        elif layers_for := self._read_whole.get(module):
            self._note_whole(module, layers_for(self._sample(signals[0])), signals, parts)
        else:
            super()._note_module(module, signals, output)
            self._times |= dict.fromkeys(map(id, parts), time)

    def _note_whole(self, module: nn.Module, layers: list[Any], signals: list[Tensor], parts: list[Tensor]) -> None:
        time = self.time_of(signals[0])
        place = next((i for i, layer in enumerate(layers) if isinstance(layer, Neuron | GeneralSettings)), None)
        if place is None:
            self._chain(layers, signals, parts[0], time)
            return
        time = Time.FIRST if time is Time.STILL else time
        before = deep_copy(nn.Sequential(*layers[:place]))
        outputs = _spikes_and_membrane(module, parts)
        names = self._chain(layers, signals[:1], outputs[0], time)  # A neuron's further arguments are its own state.
        membrane = None
        if len(outputs) > 1:
            layers = list(deep_copy(nn.ModuleList(layers)))
            layers[place] = layers[place].as_general().replace(Potential)
            membrane = self._chain(layers, signals[:1], outputs[1], time)[place]
        self.uses.setdefault(module, []).append(NeuronUse(names[place], membrane, before))
        if not isinstance(module, Neuron):  # Our own start anew at each call.
            self._first_outputs[module] = [self._signals[id(each)][1] for each in outputs]
            self._calls[module] = 1

    def _is_one_layer(self, module: nn.Module) -> bool:
        is_frameworks = type(module).__module__.startswith(FRAMEWORKS) and not any(module.children())
        return module in self._read_whole or is_frameworks or super()._is_one_layer(module)

    def _is_read_whole(self, module: nn.Module) -> bool:
        return module in self._read_whole or (super()._is_one_layer(module) and reading.has_reader(module))

    # Nodes

    def _add(self, call: Call, layer: nn.Module, hint: str | None = None) -> str:
        time = self._times.get(id(call.x))
        norms = self._step_norms.get(self._modules[-1][1])
        if norms and time in (Time.STILL, Time.FIRST, Time.LAST):
            affines = [
                as_affine(each.running_mean, each.running_var, each.weight, each.bias, each.eps) for each in norms
            ]
            layer = StepAffine(*(torch.stack([getattr(each, key) for each in affines]) for key in ("scale", "shift")))
        return super()._add(call, layer if time is Time.MEAN else for_each_step(layer).eval(), hint)

    def _append(self, function: str, layer: nn.Module, sources: tuple[str, ...], suffix: str = "") -> str:
        """Where the last step does what the first did, the two share a node."""
        for node in self.nodes if self._is_at_last_step else ():
            if node.inputs == sources and _are_same(node.layer, layer):
                return node.name
        return super()._append(function, layer, sources, suffix)

    def _chain(
        self, layers: Sequence[nn.Module], signals: list[Tensor], result: Tensor, time: Time, function: str = ""
    ) -> list[str]:
        """Append the layers in a row, and return their nodes' names. Any that are not the main one get a suffix."""
        self._times[id(result)] = time
        sources = tuple(self._signals[id(each)][1] for each in signals)
        names = []
        for layer in layers:
            is_main = (len(layers) == 1 or isinstance(layer, Neuron)) and not isinstance(layer, Potential)
            names.append(
                self._append(function, layer.eval(), sources, "" if is_main else f":{type(layer).__name__.lower()}")
            )
            self.shapes[names[-1]] = torch.Size([self._batch, *self._sample(result)])
            sources = (names[-1],)
        self._signals[id(result)] = result, sources[0]
        return names

    def _alias(self, result: Tensor, x: Tensor, time: Time) -> None:
        self._chain([], [x], result, time)

    def _mean_of(self, result: Tensor, x: Tensor, factor: int) -> None:
        self._chain([Affine(x.new_tensor(factor), x.new_zeros(()))] * (factor > 1), [x], result, Time.MEAN, "sum")

    def _refuse(self, name: str, x: Tensor, result: Any) -> None:
        parts = tensors_in(result)
        blocker = self._add(Call(name, [x], x), nn.Identity(), MIXES_STEPS if parts else READS_VALUES)
        (self.mixers if parts else self.escapes).append(blocker)
        for part in parts:
            self._signals[id(part)] = part, blocker
            self._times[id(part)] = Time.OTHER

    # Shapes and steps

    def _sizes(self, signal: Tensor) -> tuple[int, ...]:
        time = self._times.get(id(signal))
        if time is not Time.SEQUENCE:
            return tuple(signal.shape) if time is Time.OTHER else super()._sizes(signal)
        name = self.name_of(signal)
        sides = enumerate(self._sample(signal), 1)
        return *signal.shape[:2], *(symbolic(side, {"size_of": (name, axis)}, self.size_log) for axis, side in sides)

    def _resolved(self, sizes: Any, x: Tensor) -> list[int]:
        """The sizes of one sample of x in another shape, with any -1 filled in."""
        values = np.prod(np.array(self._sizes(x)[-len(self._sample(x)) :], object))
        return [-values // np.prod(np.array(sizes, object)) if size == -1 else size for size in sizes]

    def _sample(self, x: Tensor) -> torch.Size:
        return x.shape[2 if self.time_of(x) is Time.SEQUENCE else 1 :]

    def _is_sequence(self, x: Tensor) -> bool:
        return x.shape[:2] in ((self._steps, self._batch), (self._batch, self._steps))

    def _time_at(self, step: int) -> Time:
        return Time.FIRST if step == 0 else Time.LAST if step == self._steps - 1 else Time.OTHER

    def _step_picked(self, index: Any) -> int | None:
        """Of an index such as `[step]` or `[:, step]`."""
        items = index[:2] if isinstance(index, tuple) else [index]
        return next((item % self._steps for item in items if isinstance(item, int)), None)

    def _factor_of_each_step(self, x: Tensor, operands: Sequence[Any]) -> Tensor | None:
        """[T, 1], if the other operand is one number for each step, as in temporal effective batch norm."""
        other = next(each for each in operands if each is not x)
        is_for_steps = isinstance(other, Tensor) and other.shape == (len(x), *[1] * (x.ndim - 1))
        return other.view(-1, 1) if is_for_steps and len(x) == self._steps > 1 else None

    def _folded(self, value: Any) -> Any:
        if not (self.name_of(value) and self.time_of(value) is Time.SEQUENCE):
            return value
        self._alias(folded := value.flatten(0, 1), value, Time.FOLDED)
        return folded


def _spikes_and_membrane(module: nn.Module, outputs: list[Tensor]) -> list[Tensor]:
    """snnTorch's neurons keep their membrane as `mem`, whether or not they return it."""
    membrane = getattr(module, "mem", outputs[0])
    return [outputs[0], membrane] if membrane is not outputs[0] and membrane.shape == outputs[0].shape else outputs[:1]


def _order_of(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> list[int]:
    """From the same call on a tensor whose sizes number its axes."""
    numbered = torch.empty(tuple(range(args[0].ndim)), device="meta")
    return list(getattr(numbered, name)(*args[1:], **kwargs).shape)


def _are_same(first: nn.Module, second: nn.Module) -> bool:
    kind = kind_of(first)
    if type(first) is not type(second) or kind.describe(first) != kind.describe(second):
        return False
    tensors = [list(layer.state_dict().values()) for layer in (first, second)]
    return len(tensors[0]) == len(tensors[1]) and all(map(torch.equal, *tensors))


def _one_axis_less(axis: Any) -> Any:
    return axis - 1 if isinstance(axis, int) and axis > 0 else axis


def _adds_zero(x: Tensor, operands: Sequence[Any]) -> bool:
    """As the start of a running sum does."""
    return not any(torch.as_tensor(each).any() for each in operands if each is not x)
