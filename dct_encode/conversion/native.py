"""A module of a framework's neurons as a `SpikingNetwork`. An adapter says what each of its neurons computes."""

import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from ..checks import refuse
from ..data.batches import Batches, sample_images
from ..data.preprocessing import Preprocessing
from ..encoding.encoder import DCTEncoder, set_encoder_preprocessing, settings_of, state_batch_layout
from ..encoding.pipeline import check_samples
from ..encoding.units import deferred_checks
from ..layers.arithmetic import Affine
from ..layers.reading import UnsupportedOpError
from ..layers.shape import Reshape
from ..network import graph
from ..network.graph import INPUT, InputSize, Node
from ..network.module import NetworkConfig, SpikingNetwork, reader_for
from ..network.readout import as_last_function
from ..neuron.base import Neuron, SpikingLayer, threshold_for
from ..neuron.foreign import FRAMEWORKS, comes_from, reset_all, takes_one_step
from ..neuron.general import GeneralLIF, Potential
from ..neuron.lif import LIF, RESETS, Reset
from ..torch_utils.internals import calibrating
from ..torch_utils.modules import deep_copy, device_of, tensors_in
from .convert import own_copy
from .folding import fold
from .step_recorder import StepRecorder, Time

CHECKED_IMAGES = 64
TIE = 1e-4  # A potential this close to the threshold, as a share of it, may fall on either side through rounding.
TOLERANCE = 1e-3  # Of a current or an output, as a share of the largest.
FORMS = (
    "It must take one step of spikes [N, ...] and keep its state, or all steps [T, N, ...], or images if an encoder "
    "layer is inside. Any flattening must be inside too."
)


class Dynamics(NamedTuple):
    """First-order neurons on a current x: u[t] = leak * u[t-1] + gain * x[t] + shift, with one of `RESET_RULES`.

    They fire where u[t] > threshold. Each number broadcasts over a step [N, ...].
    """

    threshold: Any
    leak: Any
    reset: str
    gain: Any = 1
    shift: Any = 0
    initial: Any = 0
    inclusive: bool = False  # They fire at the threshold too.


ReadLayer = Callable[[Any], Dynamics | nn.Module | None]
"""What a framework's module is, or None to follow its calls. Raises `UnsupportedOpError` for other neurons."""


@calibrating()
def from_native(
    module: nn.Module, encoder: Any, images: Batches, read_layer: ReadLayer, output: int | str | None
) -> SpikingNetwork:
    """Record one step of a copy, fold it, and compare the result with the copy layer by layer."""
    encoder = getattr(encoder, "encoder", encoder)  # An adapter's layer keeps one.
    if not isinstance(module, nn.Module) or not isinstance(encoder, DCTEncoder):
        found = f"a {type(module).__name__} and a {type(encoder).__name__}"
        raise TypeError(f"from_native takes a torch.nn.Module and a dct_encode.DCTEncoder, but got {found}.")
    if settings_of(encoder).schedule == "phase":
        raise ValueError(
            'schedule="phase" goes only with convert(recipe="phase"). Pass the encoder that it learned on.'
        )
    _refuse_infinite_thresholds(module)
    twin = own_copy(module).cpu()
    like = next(twin.parameters(), torch.empty(0))
    images = sample_images(images, reader_for(twin), 512)[0].to(like)
    encoder = encoder.replace()
    set_encoder_preprocessing(encoder, None)
    state_batch_layout(encoder, images.ndim)
    native = _Native(twin, encoder, read_layer, output)

    check_samples(images, settings_of(encoder))
    with deferred_checks():  # A few images alone could mislead.
        nodes, neurons = native.record(images)
        nodes = fold(nodes)
        parts = images[:: math.ceil(len(images) / CHECKED_IMAGES)].split(8)
        outputs = [native.compare(nodes, neurons, part) for part in parts]
    if output is None and native.output_count > 1 and not any(each.any() for each in outputs):
        raise ValueError(
            f"The module returns {native.output_count} outputs, and the first is 0 for all of these images, so every "
            "logit would be 0. Pick the one that it was trained on, such as output=1 for the membranes of "
            "(spikes, membranes)."
        )
    readout = None
    if last := as_last_function(nodes[-1].layer):
        readout = {"nesting": 0, "outputs": [{"last": last}]}
        nodes = nodes[:-1]
    size = InputSize(tuple(images.shape[1:]), fixed=True)
    config = NetworkConfig(images.ndim, readout=readout, input_size=size, preprocessing=Preprocessing.of(images))
    return SpikingNetwork(encoder, nodes, *config).to(device_of(module)).eval()


class _Native:
    """The user's module, and how to call it."""

    def __init__(self, module: nn.Module, encoder: DCTEncoder, read_layer: ReadLayer, output: int | str | None) -> None:
        self.module = module
        self.output = output
        self.output_count = 1
        self.encoder = encoder
        self.read: dict[nn.Module, Any] = {}  # None for an encoder.
        self.takes_one_step = False
        blockers: dict[str, dict[str, list[str]]] = {}
        inside: set[nn.Module] = set()
        for name, layer in module.named_modules():
            try:
                if layer not in inside and (read := _read(layer, read_layer)) is not None:
                    self.read[layer] = None if isinstance(read, DCTEncoder) else read
                    inside.update(layer.modules())
            except UnsupportedOpError as error:
                blockers.setdefault(str(error), {}).setdefault(type(layer).__name__, []).append(name)
                inside.update(layer.modules())
        refuse("Cannot import", blockers)
        self.has_encoder = any(each is None for each in self.read.values())
        self.neurons = [layer for layer, read in self.read.items() if isinstance(read, Dynamics | Neuron)]
        if not self.neurons:
            raise ValueError("The module has no spiking neurons of this framework. For an ANN, use dct_encode.convert.")

    def record(self, images: Tensor) -> tuple[list[Node], dict[nn.Module, list[str]]]:
        """The nodes of one step, and the names of the nodes that each module of neurons became."""
        steps = self.encoder.num_steps
        batch = 5 if steps == 3 else 3  # So that the two axes can be told apart.
        images = images[torch.arange(batch) % len(images)]
        spikes = self.encoder(images).to(images.dtype)
        self.takes_one_step = self._runs_one_step(images if self.has_encoder else spikes[0])
        if not self.takes_one_step:
            self._require_all_steps(images if self.has_encoder else spikes)
        whole = {layer: None if read is None else partial(_layers, read, images) for layer, read in self.read.items()}
        recorder = StepRecorder(whole, steps, batch)
        x, time = (spikes[0].clone(), Time.FIRST) if self.takes_one_step else (spikes, Time.SEQUENCE)
        reset_all(self.module)
        try:
            returned = (
                recorder.run_on(self.module, images, None)
                if self.has_encoder
                else recorder.run_on(self.module, x, time)
            )
        except (RuntimeError, IndexError, TypeError, ValueError, AssertionError) as error:
            given = f"this encoder's {steps} steps of {list(spikes.shape[1:])}"
            raise ValueError(f"The module does not run on {given} ({error}). {FORMS}") from error
        self.output_count = len(list(tensors_in(returned)))
        output = self._picked(returned)
        name = recorder.name_of(output)
        if output is None or not name or recorder.time_of(output) is Time.LATER or name == INPUT:
            raise ValueError(
                f"The module's output must be that of each step, or their mean or sum over the encoder's {steps} "
                f"steps. Return torch.stack(outputs), for example. {FORMS}"
            )
        blockers: dict[str, dict[str, list[str]]] = {}
        for node in graph.needed_for(recorder.nodes, {name, *recorder.escapes}):
            if node.name in recorder.blockers:
                by_type = blockers.setdefault(recorder.blockers[node.name], {})
                by_type.setdefault(recorder.operations[node.name], []).append(node.name)
        refuse("Cannot import", blockers)
        return graph.needed_for(recorder.nodes, {name}), recorder.neurons

    def compare(self, nodes: list[Node], neurons: dict[nn.Module, list[str]], images: Tensor) -> Tensor:
        """Returns the module's output. Each layer gets its spikes, so that a rounding tie cannot spread to the next."""
        spikes = self.encoder(images).to(images.dtype)
        reset_all(self.module)
        with self._calls_of(neurons) as calls:
            inputs = [images if self.has_encoder else each for each in (spikes if self.takes_one_step else [spikes])]
            outputs = [cast(Tensor, self._picked(self.module(each.clone()))).clone() for each in inputs]
        theirs: dict[str, Any] = {
            name: (layer, *map(torch.cat, zip(*calls[layer][use :: len(names)], strict=True)))
            for layer, names in neurons.items()
            for use, name in enumerate(names)
        }
        if INPUT in theirs and not torch.equal(theirs[INPUT][2].to(spikes).flatten(), spikes.flatten()):
            raise ValueError(
                "The encoder inside the module gives other spikes than this one. Pass that layer's .encoder."
            )

        def run(node: Node, inputs: list[Tensor]) -> Tensor:
            if node.name not in theirs:
                return node.run(inputs, {})
            layer, currents, fired = theirs[node.name]
            x = inputs[0]
            read = self.read[layer]
            currents = currents * read.gain + read.shift if isinstance(read, Dynamics) else currents
            if currents.numel() != x.numel() or not _are_close(x, currents.reshape(x.shape)):
                raise _difference(f"the input of '{node.name}'")
            margin = TIE * (threshold_for(cast(Any, node.layer).threshold, x[0]) + x.abs().amax() / 10)
            more, fewer = (node.run([x + each], {}) for each in (margin, -margin))
            fired = fired.reshape(x.shape).to(x)
            if ((more == fewer).cumprod(0) * (more != fired)).any():
                raise _difference(f"the spikes of '{node.name}'")
            return fired

        *_, (_, ours) = graph.walk_with(run, nodes, spikes)
        expected = torch.stack(outputs) if self.takes_one_step else outputs[0]
        found = ours if expected.ndim == ours.ndim else ours.mean(0)
        if found.numel() != expected.numel() or not _are_close(found, expected.reshape(found.shape)):
            raise _difference(f"its output, from '{nodes[-1].name}'")
        return expected

    def _picked(self, returned: Any) -> Tensor | None:
        """The output that the user chose, or else the first."""
        if self.output is not None:
            choices: Any = [returned] if isinstance(returned, Tensor) else returned
            try:
                returned = choices[self.output]
            except (LookupError, TypeError) as error:
                keys = list(choices) if isinstance(choices, Mapping) else list(range(len(choices or ())))
                raise ValueError(f"The module has no output {self.output!r}. Pass one of {keys} as output.") from error
        return next(tensors_in(returned), None)

    def _require_all_steps(self, x: Tensor) -> None:
        """Refuse a module that has another number of steps written into it than the encoder has."""
        reset_all(self.module)
        with self._calls_of(self.neurons) as calls, suppress(Exception):  # Recording says what else is wrong.
            self.module(x.clone())
        counts = {len(each) if takes_one_step(layer) else len(each[0][0]) for layer, each in calls.items()}
        if counts and max(counts) > 1 and all(count % self.encoder.num_steps for count in counts):
            raise ValueError(
                f"The module takes its neurons through {max(counts)} steps, but the encoder has "
                f"{self.encoder.num_steps}. Pass the encoder that it learned on, with num_steps={max(counts)}."
            )

    def _runs_one_step(self, x: Tensor) -> bool:
        """Whether each call on this input takes each layer of neurons through one step."""
        reset_all(self.module)
        try:
            with self._calls_of(self.neurons) as calls:
                for _ in range(2):  # An encoder layer that is reset after one step would warn.
                    self.module(x.clone())
        except Exception:  # A module may refuse a shape in any way.
            return False
        return all(len(each) == 2 and takes_one_step(layer) for layer, each in calls.items())

    @contextmanager
    def _calls_of(self, layers: Iterable[nn.Module]) -> Iterator[dict[nn.Module, list[tuple[Tensor, ...]]]]:
        """Each call's input and first output, as [steps, N, ...]."""
        calls = defaultdict(list)

        def note(layer: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
            pair = next(tensors_in((args, kwargs))), next(tensors_in(output))
            calls[layer].append(tuple(each.clone()[None] if takes_one_step(layer) else each.clone() for each in pair))

        with ExitStack() as hooks:
            for layer in layers:
                hooks.enter_context(layer.register_forward_hook(note, with_kwargs=True))
            yield calls


def _refuse_infinite_thresholds(module: nn.Module) -> None:
    for name, layer in module.named_modules():
        threshold = getattr(layer, "v_threshold", getattr(layer, "threshold", 0))
        if comes_from(layer, FRAMEWORKS) and torch.as_tensor(threshold).isinf().any():
            raise ValueError(
                f"Cannot import '{name}' ({type(layer).__name__}), whose threshold is infinite. For neurons that only "
                'integrate, give them a finite one and reset_mechanism="none", or use the adapter\'s Accumulator.'
            )


def _read(layer: Any, read_layer: ReadLayer) -> Dynamics | nn.Module | None:
    if isinstance(inner := getattr(layer, "encoder", None), DCTEncoder) and comes_from(layer, FRAMEWORKS):
        return inner
    if isinstance(layer, DCTEncoder):
        return layer
    read = layer.as_neuron() if isinstance(layer, SpikingLayer) else read_layer(layer)
    # A copy lacks the hooks that are about to be put on the module.
    return deep_copy(read) if isinstance(read, nn.Module) else read


def running_sum() -> Potential:
    """What an adapter's `Accumulator` is."""
    return Potential(torch.ones(()), torch.ones(()), torch.zeros(()), "none")


def require_stock(layer: nn.Module, kinds: Sequence[type]) -> type:
    """The one of these classes whose dynamics the neuron has. A subclass may add to it, but override nothing."""
    for kind in filter(partial(isinstance, layer), kinds):
        added = {name for each in type(layer).__mro__ if each not in kind.__mro__ for name in vars(each)}
        if not any(inspect.isfunction(getattr(kind, name, None)) for name in added - {"__init__", "extra_repr"}):
            return kind
    names = ", ".join(kind.__name__ for kind in kinds)
    raise UnsupportedOpError(
        f"Only these first-order neurons without recurrence are known: {names}. Train with one of them."
    )


def _layers(read: Dynamics | nn.Module, like: Tensor, shape: torch.Size) -> list[list[nn.Module]]:
    """Those that give a module's output for samples of this shape and, for neurons, those that give their potential."""
    if not isinstance(read, Dynamics):
        return [[deep_copy(read)]]
    numbers = [read.threshold, read.leak, read.gain, read.shift, read.initial]
    values = torch.stack([torch.as_tensor(each, dtype=like.dtype).detach().expand(1, *shape)[0] for each in numbers])
    # Settings that differ within a channel make a channel of each neuron.
    by_channel = values.reshape(len(values), shape[0] if shape else 1, -1)
    is_flattened = bool((by_channel != by_channel[..., :1]).any())
    threshold, leak, gain, shift, initial = (
        each[0] if (each == each[0]).all() else each
        for each in (values.flatten(1) if is_flattened else by_channel[..., 0])
    )
    # The next number down turns our > into >=. A shift is rounded as it is folded, and takes a few more.
    for _ in range(read.inclusive * (8 if shift.any() else 1)):
        threshold = threshold.nextafter(torch.zeros_like(threshold))
    before: list[nn.Module] = [nn.Flatten()] * is_flattened
    if (gain != 1).any() or shift.any():
        before.append(Affine(gain, shift))
    # These two differ in their potential, and not in their spikes.
    reset = "zero" if read.reset == "zero at once" else read.reset
    neurons: Neuron = GeneralLIF(threshold, leak, initial, reset)
    if reset in RESETS and not leak.ndim and leak >= 0:
        neurons = LIF(threshold, float(leak), initial=initial / threshold, reset=cast(Reset, reset))
    ends = neurons, Potential(threshold, leak, initial, read.reset)
    return [[*map(deep_copy, before), each, *[Reshape(shape)] * is_flattened] for each in ends]


def _are_close(ours: Tensor, theirs: Tensor) -> bool:
    return bool((ours - theirs).abs().amax() <= TOLERANCE * theirs.abs().amax() + 1e-6)


def _difference(place: str) -> ValueError:
    return ValueError(
        f"The imported network first differs from the module in {place}. The module may feed a layer from an earlier "
        "step, use one neuron in two places, change a state by hand, start from another state, or have a hook or "
        "randomness. Remove that."
    )
