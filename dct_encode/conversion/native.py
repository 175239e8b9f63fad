"""A module of a framework's neurons as a `SpikingNetwork`. An adapter says what each of its neurons computes."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import Refusals, UnsupportedError
from ..data.batches import Batches, sample_images
from ..data.preprocessing import Preprocessing
from ..encoding.base import Encoder, as_encoder
from ..encoding.encoder import DCTEncoder, settings_of
from ..encoding.units import deferred_checks
from ..layers.arithmetic import Affine
from ..layers.kind import is_weighted
from ..layers.shape import Reshape
from ..network import graph
from ..network.config import NetworkConfig
from ..network.graph import INPUT, InputSize, Node
from ..network.module import SpikingNetwork, configure, reader_for
from ..network.readout import as_last_function
from ..neuron.base import SpikingLayer
from ..neuron.foreign import FRAMEWORKS, comes_from, reset_all
from ..neuron.general import CHANNEL_SETTINGS, Potential
from ..torch_utils.internals import calibrating
from ..torch_utils.modules import deep_copy, device_of, tensors_in
from .comparison import DifferenceError, Original
from .convert import own_copy
from .folding import fold
from .forms import FORMS, calls_of, find_form, neurons_of, picked, silent_output
from .sizing import follow_sizes, sizes_read_by
from .step_recorder import MIXES_STEPS, StepRecorder, Time

SAMPLES = 512
CHECKED_SAMPLES = 64
BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)

ReadLayer = Callable[[Any], nn.Module | None]
"""Our layer, or an `nn.Sequential` of ours, for a framework's module. None stands for following its calls."""


@calibrating()
def from_native(
    module: nn.Module, encoder: Any, inputs: Batches, read_layer: ReadLayer, output: int | str | None
) -> SpikingNetwork:
    """Record one step of a copy, fold it, and compare the result with the copy layer by layer."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"from_native takes a torch.nn.Module, but got a {type(module).__name__}.")
    encoder = as_encoder(getattr(encoder, "encoder", encoder))  # An adapter's layer keeps one.
    if isinstance(encoder, DCTEncoder) and settings_of(encoder).schedule == "phase":
        raise ValueError(
            'schedule="phase" goes only with convert(recipe="phase"). Pass the encoder that it learned on.'
        )

    # 1. Read the neurons, and some of the input.
    _refuse_infinite_thresholds(module)
    twin = own_copy(module).cpu()
    layers = _read_layers(twin, read_layer)
    read = reader_for(twin) if encoder.takes_pictures else encoder.as_floats
    samples = sample_images(inputs, read, SAMPLES, encoder.time_axis)[0]
    samples = samples.to(next(twin.parameters(), torch.empty(0)))
    encoder = encoder.copy_for(samples.ndim)
    encoder.check_samples(samples)

    with deferred_checks():  # A few samples alone could mislead.
        # 2. Record the graph of one step.
        own_encoders = [layer for layer, read in layers.items() if isinstance(read, Encoder)]
        original = Original(twin, encoder, own_encoders, output)
        original.form, batch = find_form(twin, original.module_input(samples, original.encoded(samples)))
        few = samples[torch.arange(batch) % len(samples)]
        nodes, recorder = _record(original, layers, few)

        # 3. Find out whether it follows the module at other sizes.
        sized = follow_sizes(nodes, recorder, recorder.example, partial(_agrees_at_size, original, few))
        nodes = _folded(graph.needed_for(sized.nodes, {nodes[-1].name}))

        # 4. Compare the two on the samples.
        checked = samples[:: math.ceil(len(samples) / CHECKED_SAMPLES)]
        order = torch.arange(math.ceil(len(checked) / batch) * batch) % len(checked)
        outputs = [original.compare(nodes, part) for part in checked[order].split(batch)]
        if output is None and original.output_count > 1 and not any(each.any() for each in outputs):
            raise silent_output(original.output_count)
        if axis := encoder.time_axis(samples.ndim):
            nodes = _for_any_length(original, nodes, few, axis)

    last = as_last_function(nodes[-1].layer)
    config = NetworkConfig(
        samples.ndim,
        readout={"nesting": 0, "outputs": [{"last": last}]} if last else None,
        input_size=InputSize(tuple(samples.shape[1:]), sized.fixed, sized.conditions),
        preprocessing=Preprocessing.of(samples) if encoder.takes_pictures else None,
        reduction=original.reduction,
    )
    net = SpikingNetwork(encoder, nodes[:-1] if last else nodes, *config)
    configure(net, config._replace(frozen=[name for name, each in net.named_parameters() if not each.requires_grad]))
    return net.to(device_of(module)).eval()


def _read_layers(module: nn.Module, read_layer: ReadLayer) -> dict[nn.Module, nn.Module]:
    """What each module is that is not followed call by call."""
    layers: dict[nn.Module, nn.Module] = {}
    refusals = Refusals()
    inside: set[nn.Module] = set()
    for name, layer in module.named_modules():
        if layer in inside:
            continue
        read: nn.Module | None = layer
        with refusals.catching(name, type(layer).__name__), torch.enable_grad():
            read = _read(layer, read_layer)
        if read is not None:
            layers[layer] = read
            inside.update(layer.modules())
    refusals.raise_if_any("Cannot import")
    if not neurons_of(module):
        raise ValueError("The module has no spiking neurons of this framework. For an ANN, use dct_encode.convert.")
    return layers


def _read(layer: Any, read_layer: ReadLayer) -> nn.Module | None:
    if isinstance(inner := getattr(layer, "encoder", None), Encoder) and comes_from(layer, FRAMEWORKS):
        return inner
    if isinstance(layer, Encoder):
        return deep_copy(layer)
    try:
        read = layer.as_neuron() if isinstance(layer, SpikingLayer) else read_layer(layer)
    except ValueError as error:  # Such as a threshold that training took below 0.
        raise UnsupportedError(f"Its settings are out of range: {error}") from error
    return None if read is None else deep_copy(read)  # A copy lacks the hooks that are about to be put on the module.


def _record(original: Original, layers: dict[nn.Module, nn.Module], samples: Tensor) -> tuple[list[Node], StepRecorder]:
    """The nodes of one step. It also tells `original` which nodes its neurons became, and what its output is."""
    module = original.module
    spikes = original.encoded(samples)
    steps = original.module_input(samples, spikes)
    whole: Any = {
        layer: None if isinstance(read, Encoder) else partial(_layers_for, read, samples)
        for layer, read in layers.items()
    }
    recorder = StepRecorder(whole, _step_norms(original, steps), *spikes.shape[:2])
    time = {"one step": Time.FIRST, "still input": Time.STILL}.get(original.form.takes, Time.SEQUENCE)
    x = original.form.arguments(steps)[0].clone(memory_format=torch.contiguous_format)
    reset_all(module)
    with torch.enable_grad():  # So that a weight that is computed from others shows whether it learns.
        returned = recorder.run_on(module, x, Time.OTHER if original.own_encoders else time, spikes[0].clone())
    output = picked(returned, original.output)
    name = recorder.name_of(output)
    is_lost = not name or recorder.time_of(output) is Time.OTHER or name == INPUT
    refusals = Refusals()
    if is_lost and recorder.mixers:
        refusals.add(recorder.mixers[0], recorder.operations[recorder.mixers[0]], MIXES_STEPS)
        refusals.raise_if_any("Cannot import")
    if not name:
        raise ValueError(
            "The module's output cannot be followed back to its input. Remove any hook that replaces a layer's input, "
            "and compute only with torch."
        )
    if is_lost:
        raise ValueError(
            f"The module's output must be that of each step, their mean or sum, or that of the last of the encoder's "
            f"{len(spikes)} steps. Return torch.stack(outputs), for example. {FORMS}"
        )
    nodes = [node._replace(inputs=(*node.inputs, *sizes_read_by(node))) for node in recorder.nodes]
    for node in graph.needed_for(nodes, {name, *recorder.escapes}):
        if node.name in recorder.blockers:
            refusals.add(node.name, recorder.operations[node.name], recorder.blockers[node.name])
    refusals.raise_if_any("Cannot import")
    original.uses = recorder.uses
    original.output_count = len(tensors_in(returned))
    original.returns_steps = recorder.time_of(output) is Time.SEQUENCE
    original.reduction = "last" if recorder.time_of(output) is Time.LAST else "mean"
    return graph.needed_for(nodes, {name}), recorder


def _step_norms(original: Original, steps: Tensor) -> dict[nn.Module, nn.ModuleList]:
    """The batch norms in lists of which each step uses the next."""
    lists = [
        each for each in original.module.modules() if isinstance(each, nn.ModuleList) and len(each) >= len(steps) > 1
    ]
    lists = [norms for norms in lists if all(isinstance(each, BATCH_NORMS) for each in norms)]
    if not lists:
        return {}
    with calls_of(norm for norms in lists for norm in norms) as calls:
        original.form.run(original.module, steps)
    return {norm: norms for norms in lists for norm in norms if len(calls[norms[0]]) == len(calls[norms[1]]) == 1}


def _layers_for(read: nn.Module, like: Tensor, shape: torch.Size) -> list[nn.Module]:
    """Copies of the layers, with each setting as one value or one for each channel of samples of this shape."""
    layers: list[Any] = list(deep_copy(read)) if type(read) is nn.Sequential else [deep_copy(read)]
    if not getattr(layers[-1], "has_frameworks_shapes", False):
        return layers
    del layers[-1].has_frameworks_shapes
    shape = torch.Size([len(layers[0].weight)]) if is_weighted(layers[0]) else shape
    settings = [
        (name, tensor, layer)
        for layer in layers
        for name, tensor in (*layer.named_parameters(), *layer.named_buffers())
        if name in (*CHANNEL_SETTINGS, "scale", "shift")
    ]
    by_channel = [tensor.expand(1, *shape).reshape(shape[0] if shape else 1, -1) for _, tensor, _ in settings]
    # Settings that differ within a channel make a channel of each neuron.
    is_flattened = any((values != values[:, :1]).any() for values in by_channel)
    if is_flattened and layers[-1].recurrent_weight is not None:
        raise ValueError(
            "Cannot import recurrent neurons whose settings differ within a channel. Give each channel one."
        )
    for (name, tensor, layer), values in zip(settings, by_channel, strict=True):
        learns = isinstance(tensor, nn.Parameter)
        is_one_value = tensor.numel() == 1 or (not learns and (values == values[0, 0]).all())
        values = (values[0, 0] if is_one_value else values.flatten() if is_flattened else values[:, 0]).detach()
        setattr(layer, name, nn.Parameter(values.clone()) if learns else values.clone())
    layers = [layer.to(like.dtype) for layer in layers]
    return [nn.Flatten(), *layers, Reshape(shape)] if is_flattened else layers


def from_framework(*layers: nn.Module) -> nn.Sequential:
    """For an adapter: layers that end in neurons, whose settings broadcast over a step as the framework's do."""
    layers[-1].has_frameworks_shapes = True  # type: ignore[assignment]
    return nn.Sequential(*(layer for layer in layers if not _is_idle(layer)))


def _is_idle(layer: nn.Module) -> bool:
    return isinstance(layer, Affine) and bool((layer.scale == 1).all()) and not layer.shift.any()


def _folded(nodes: list[Node]) -> list[Node]:
    """A bias that only stands for a neuron's constant shift must not learn."""
    shifted = {node.inputs[0] for node in nodes if node.name.endswith(":affine")}
    unbiased = [node.layer for node in nodes if node.name in shifted and getattr(node.layer, "bias", 0) is None]
    nodes = fold(nodes)
    for layer in unbiased:
        if isinstance(layer.bias, nn.Parameter):
            layer.bias.requires_grad_(False)
    # Stored state dicts have such a bias before a soft `ParametricLIFNode` too, and it needs a place.
    before = {node.inputs[0] for node in nodes if getattr(node.layer, "reset_rule", "") == "subtract first"}
    layers: list[Any] = [layer for name, layer, _ in nodes if name in before and is_weighted(layer)]
    for layer in layers:
        if layer.bias is None:
            outputs = getattr(layer, "out_channels", len(layer.weight))
            layer.bias = nn.Parameter(layer.weight.new_zeros(outputs), requires_grad=False)
    return nodes


def _agrees_at_size(original: Original, samples: Tensor, nodes: list[Node], step: Tensor) -> bool | None:
    """Whether the nodes follow the module on the samples, once they are cut or repeated to the size of this step."""
    for axis in range(2 - step.ndim, 0):
        samples = samples.index_select(axis, torch.arange(step.shape[axis]) % samples.shape[axis])
    return original.agrees(nodes, samples)


def _for_any_length(original: Original, nodes: list[Node], samples: Tensor, axis: int) -> list[Node]:
    """A module's sum over the steps was recorded as their mean times their number, which holds for one length."""
    steps = len(original.encoded(samples))
    samples = torch.cat([samples, samples], axis)
    if original.agrees(nodes, samples) is False:
        original.reduction = "sum"
        per_step = Affine(samples.new_tensor(1 / steps), samples.new_zeros(()))
        nodes = fold([*nodes, Node(":per step", per_step, (nodes[-1].name,))])
        try:
            original.compare(nodes, samples)
        except DifferenceError as error:
            raise ValueError(
                "The imported network would not follow the module on input of another length. Let the module return "
                "each step's output, or apply its last layers to the mean over the steps and not to their sum."
            ) from error
    return nodes


def _refuse_infinite_thresholds(module: nn.Module) -> None:
    for name, layer in module.named_modules():
        threshold = getattr(layer, "v_threshold", getattr(layer, "threshold", 0))
        if comes_from(layer, FRAMEWORKS) and torch.as_tensor(threshold).isinf().any():
            raise ValueError(
                f"Cannot import '{name}' ({type(layer).__name__}), whose threshold is infinite. For neurons that only "
                'integrate, give them a finite one and reset_mechanism="none", or use the adapter\'s Accumulator.'
            )


def running_sum() -> Potential:
    """What an adapter's `Accumulator` is."""
    return Potential(torch.ones(()), 1, 0, "none")


def require_stock(layer: nn.Module, kinds: Sequence[type]) -> type:
    """The one of these classes whose dynamics the neuron has. A subclass may add to it, but override nothing."""
    for kind in filter(partial(isinstance, layer), kinds):
        added = {name for each in type(layer).__mro__ if each not in kind.__mro__ for name in vars(each)}
        if not any(inspect.isfunction(getattr(kind, name, None)) for name in added - {"__init__", "extra_repr"}):
            return kind
    names = ", ".join(kind.__name__ for kind in kinds)
    raise UnsupportedError(f"Its dynamics are not those of a neuron that imports: {names}. Train with one of those.")
