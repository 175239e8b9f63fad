"""Rebuild a network from a framework's layers. An adapter says what each layer becomes.

Our layers hand their state to the caller, and a framework's keep it until a reset. A cell is a framework's layer of
neurons. `to_native` uses it as it is, and `from_network` wraps it in `OverTime`.
"""

import re
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dct_encode.checks import warn
from dct_encode.encoding.base import as_encoder
from dct_encode.network.graph import INPUT, InputSize, SizeError
from dct_encode.network.module import (
    SpikingNetwork,
    config_of,
    configure,
    nodes_of,
    require_network,
    require_no_hooks,
    spike_size,
)
from dct_encode.network.readout import Readout, as_outputs, unpack
from dct_encode.neuron.base import MIN_THRESHOLD, Neuron, SpikingLayer, State, not_resumable, resume, takes_state
from dct_encode.neuron.general import GeneralLIF
from dct_encode.neuron.lif import LIF
from dct_encode.neuron.surrogates import SHAPES
from dct_encode.torch_utils.internals import is_captured, is_traced, is_transformed
from dct_encode.torch_utils.modules import deep_copy, exclusive

CHECKED_CALLS = 64  # The mistake shows at once or not at all, so only the first calls are checked.
MAX_EVENTS = 127  # Integers beyond this are pixels, and not counts of events.


NOT_IN_NIR = (
    'NIR has no soft reset, and no delay or initial potential in a neuron. Build it with reset="zero", or convert with '
    'reset="zero" and use dct_encode.export.to_nir.'
)


class HeldState(nn.Module):
    """For a framework's layer to inherit: runs one of our layers, and keeps its state until `forget`."""

    layer: Any
    _held: tuple[torch.Size, State] | None  # The shape of a step, and the state that belongs to it.

    def run_steps(self, inputs: Sequence[Tensor]) -> Tensor:
        """The output for inputs [T, N, ...]. A step of another shape starts afresh, as the frameworks' neurons do."""
        shape = inputs[0].shape[1:]
        held_shape, state = self._held or (shape, ())
        x = inputs[0] if len(inputs) == 1 else tuple(inputs)
        output, state = resume(self.layer, x, state if held_shape == shape else ())
        self._held = shape, state
        return output

    def forget(self) -> None:
        """Go back to rest."""
        self._held = None

    def detach_state(self) -> None:
        """Cut the gradient to earlier steps."""
        if self._held:
            shape, state = self._held
            self._held = shape, tuple(each.detach() for each in state)


class Cell(nn.Module):
    """For a framework's neurons to inherit: what `OverTime` needs of them."""

    def set_state(self, state: State, current: Tensor) -> None:
        """Go on from this state, or start from rest if it is empty. `current` is the next step's."""
        raise NotImplementedError

    def take_state(self) -> State:
        """Hand over the state, and keep none."""
        raise NotImplementedError

    def as_neuron(self) -> Neuron:
        """A `Neuron` that fires the same spikes."""
        raise NotImplementedError

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if "initial" in self._buffers and f"{prefix}threshold" in state_dict:  # `to_native` leaves out one of 0.
            state_dict.setdefault(f"{prefix}initial", torch.zeros_like(self.get_buffer("initial")))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


class NeuronCell(HeldState, Cell):
    """The cell for any `Neuron` that the framework has no class for. The neuron runs as it is written."""

    def wrap(self, neuron: Neuron) -> None:
        """Take the neuron, once the framework's constructor has run."""
        if not takes_state(neuron):
            raise not_resumable(neuron)
        self.layer = neuron

    @property
    def threshold(self) -> Tensor:
        """The neuron's own."""
        return self.layer.threshold

    def set_state(self, state: State, current: Tensor) -> None:
        self._held = current.shape, state

    def take_state(self) -> State:
        _, state = self._held or (None, ())
        self.forget()
        return state

    def as_neuron(self) -> Neuron:
        return self.layer


class OverTime(SpikingLayer):
    """Runs a cell over [T, N, ...] inside a `SpikingNetwork`, and leaves it without a state."""

    def __init__(self, cell: Cell) -> None:
        super().__init__()
        self.neuron = cell

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        cell = self.neuron
        with exclusive(self):
            try:
                cell.set_state(state, x[0])
                takes_all_steps = getattr(cell, "step_mode", "s") == "m"
                spikes = cell(x) if takes_all_steps else torch.stack([cell(current) for current in x])
            finally:
                state = cell.take_state()
        return spikes, state

    def as_neuron(self) -> Neuron:
        return self.neuron.as_neuron()


def lif_options(lif: LIF) -> dict[str, Any]:
    """The arguments of an adapter's `lif` for these neurons."""
    options = lif.options() | {"threshold": lif.threshold.detach().clamp(min=MIN_THRESHOLD)}
    del options["fused"]
    return options


def is_first_order(neuron: Any) -> bool:
    """Whether these are imported neurons with no more than a leak and a threshold, each one value for the layer."""
    if type(neuron) is not GeneralLIF or neuron.surrogate.is_relative or neuron.surrogate.shape not in SHAPES:
        return False
    has_more = neuron.w is not None or neuron.decay is not None or neuron.initial.any()
    return not (has_more or neuron.threshold.ndim or neuron.leak.ndim or neuron.leak < 0)


def with_neurons(net: SpikingNetwork, to_cell: Callable[[Neuron], Cell]) -> SpikingNetwork:
    """A copy of the network in which each layer of neurons is a framework's."""
    require_network(net, "from_network")
    twin = deep_copy(net)
    config = config_of(twin)
    for index, layer in enumerate(twin.layers):
        if isinstance(layer, SpikingLayer):
            twin.layers[index] = OverTime(to_cell(layer.as_neuron())).train(layer.training)
    configure(twin, config)  # The last layer may have been neurons.
    return twin


class Wired(nn.Module):
    """Layers that are not a plain chain. They are direct children, which is where snnTorch's reset looks."""

    def __init__(self, layers: OrderedDict[str, nn.Module], inputs: dict[str, tuple[str, ...]]) -> None:
        super().__init__()
        self.inputs = inputs
        for name, layer in layers.items():
            self.add_module(name, layer)

    def forward(self, spikes: Tensor) -> Any:
        values = {INPUT: spikes}
        for name, sources in self.inputs.items():
            values[name] = output = getattr(self, name)(*(values[source] for source in sources))
        return output


class Unpack(nn.Module):
    """Several outputs, in the ANN's own nesting."""

    def __init__(self, readout: Readout) -> None:
        super().__init__()
        self.readout = readout

    def forward(self, output: Tensor | tuple[Tensor, ...]) -> Any:
        return unpack(self.readout, as_outputs(output), finish=False)


class SpikeCheck:
    """A hook before a module without an encoder: refuse a size that it may not follow, and point out analog input."""

    def __init__(self, size: InputSize | None, expects_spikes: bool) -> None:
        self._size = size if size and (size.fixed or size.conditions) else None
        self._calls_left = CHECKED_CALLS if expects_spikes else 0

    def __call__(self, module: nn.Module, inputs: tuple[Any, ...]) -> None:
        if is_traced() or is_transformed() or not inputs or type(inputs[0]) is not Tensor or inputs[0].is_meta:
            return
        x = inputs[0].detach()
        if self._size and list(shape := x.shape[-len(self._size.shape) :]) != list(self._size.shape):
            raise SizeError.of(self._size, (0, *shape), "what the original model does depends on its input's size")
        if self._calls_left and x.numel() and not is_captured(x.device) and not torch.overrides.has_torch_function([x]):
            self._calls_left -= 1
            if (x.amax() > MAX_EVENTS) | (x.is_floating_point() and (x != x.round()).any()):
                self._calls_left = 0
                warn(
                    "A to_native module has no encoder, and takes this input as an analog current. For spikes, give it "
                    "net.encoder(images), or use from_network, which takes images."
                )


def as_module(net: SpikingNetwork, translate: Callable[[Any], nn.Module]) -> nn.Module:
    """Translated copies of the layers, without the encoder: an `nn.Sequential` if they form a chain."""
    require_network(net, "to_native")
    require_no_hooks(net, "translate", ())
    names = {INPUT: INPUT}
    inputs = {}
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    for name, layer, sources in nodes_of(deep_copy(net)):
        names[name] = re.sub(r"\W", "_", name)
        while names[name] in layers or hasattr(nn.Sequential, names[name]) or names[name] in ("inputs", "training"):
            names[name] += "_"
        layers[names[name]] = translate(layer).train(layer.training)
        inputs[names[name]] = tuple(names[source] for source in sources)
    if (readout := config_of(net).readout) and readout["nesting"] != 0:
        inputs["unpack_"] = (next(reversed(layers)),)
        layers["unpack_"] = Unpack(readout)
    chain = list(inputs.values()) == [(name,) for name in [INPUT, *layers][:-1]]
    module = nn.Sequential(layers) if chain else Wired(layers, inputs)
    module.training = net.training
    module.register_forward_pre_hook(SpikeCheck(spike_size(net), as_encoder(net.encoder).fires))
    return module
