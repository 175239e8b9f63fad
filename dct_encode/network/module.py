"""The network that `convert` and `load` return, and the functions through which the library uses one."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..data.batches import BATCH_SIZE
from ..data.classes import checked_names
from ..data.pictures import is_picture, picture_files
from ..data.preprocessing import Preprocessing, read_pixels, resized
from ..encoding.encoder import DCTEncoder, encode_batch, set_encoder_preprocessing, settings_of
from ..encoding.generator import spike_shape
from ..layers import is_weighted
from ..neuron.temporal import State
from ..support.backend import fastest
from ..support.checks import whole_number
from ..support.inputs import as_float_tensor, upload
from ..support.modes import is_traced, is_transformed
from ..support.modules import device_of, mode
from . import graph, memory, phase, state_dicts
from .class_names import NamedLayer, still_fit
from .graph import LastStates, Node, States
from .input_size import InputSize, differs, explained, require_size
from .readout import Readout, as_outputs, logits_in, run_head, split_head, unpack

PART_SPIKES = 2**19
FEW_VALUES = 2**14  # A smaller batch is not worth a thought.


class SpikingNetwork(nn.Module):
    """An encoder and a graph of layers: images [N, ...] -> logits [N, classes]. Keeps no state.

    The logits are the last layer's output, averaged over the steps; an ANN's maps, tuples and dicts come
    back as such. Get a network from `convert`, `load` or `models`; the constructor is not public.

    Attributes:
        encoder: The `DCTEncoder`, which may be replaced. To compare codes, so may any module that has `num_steps` and
            maps images [N, ...] to spikes [num_steps, N, ...]; such a network cannot be saved.
        checkpoint_steps: None, or the number of steps to run at a time. Training then recomputes each
            chunk in the backward pass, so that memory follows this number and not `num_steps`.

    Examples:
        >>> ann = nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
        >>> net = dct_encode.convert(ann, torch.rand(64, 1, 8, 8))
        >>> net(torch.rand(5, 1, 8, 8)).shape
        torch.Size([5, 10])
    """

    # These defaults serve pickles of earlier releases.
    _named_layer: NamedLayer | None = None
    _readout: Readout | None = None
    _input_size: InputSize | None = None
    _preprocessing: Preprocessing | None = None
    _earlier_whiten: float | None = None

    def __init__(
        self,
        encoder: DCTEncoder,
        nodes: Sequence[Node],
        image_ndim: int,
        log_softmax: bool = False,
        least_steps: int = 1,
        readout: Readout | None = None,
        classes: Sequence[str] | None = None,
        input_size: InputSize | None = None,
        preprocessing: Preprocessing | None = None,
        earlier_whiten: float | None = None,
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.checkpoint_steps: int | None = None
        self.layers = nn.ModuleList(node.layer for node in nodes)
        name_outputs(self, classes)
        self._wiring = [(node.name, node.inputs) for node in nodes]
        self._image_ndim = image_ndim
        self._log_softmax = log_softmax
        self._least_steps = least_steps
        self._readout = readout
        self._input_size = input_size
        self._earlier_whiten = earlier_whiten
        set_preprocessing(self, preprocessing)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        set_preprocessing(self, self._preprocessing)
        if "_ann_fingerprint" in state or "_input_size" not in state:  # Up to 0.3.0, it also ran for fewer steps.
            self._least_steps = min(self._least_steps, self.encoder.num_steps)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if "pixel_values" in kwargs:  # Hugging Face's name for the images.
            args = (*args, kwargs.pop("pixel_values"))
        return super().__call__(*args, **kwargs)

    def forward(self, images: Any) -> Tensor:
        """Encode the images, run all steps and return the logits."""
        means = [_means_for(self, part) for part in image_parts(self, images)]
        return read_out(self, means[0] if len(means) == 1 else [torch.cat(each) for each in zip(*means)])  # noqa: B905

    @torch.no_grad()
    def classify(self, images: Any) -> list[str]:
        """The name of each image's class, or its number as text if the network has no `classes`.

        `images` is a file, a folder, a PIL image, an array or tensor [C, H, W], a list of those, or a batch
        [N, C, H, W]. The middle of each is cut out and resized as the network was trained. Integer pixels are also
        scaled as in training; floats must be so already. Files need Pillow.

        Examples:
            >>> photo = torch.randint(256, (3, 480, 640), dtype=torch.uint8)
            >>> net = dct_encode.models.pretrained("cifar10")
            >>> net.classify([photo])[0] in net.classes
            True
        """
        indices: list[int] = []
        with mode(self, training=False):
            for batch in _in_own_size(self, images):
                logits = logits_in(self(batch))
                if not isinstance(logits, Tensor) or logits.ndim != 2 or logits.shape[1] < 2:
                    raise ValueError("classify needs a network with a logit for each class. Call this one directly.")
                indices += logits.argmax(1).tolist()
        return [str(index if self.classes is None else self.classes[index]) for index in indices]

    @property
    def latency(self) -> int:
        """The number of steps from the first input spike to the last output.

        That is the encoder's `num_steps`, unless the network is phase-coded. Then silence follows the encoder's spikes.

        Examples:
            >>> net.latency
            16
        """
        return phase.latency_of(nodes_of(self)) or self.encoder.num_steps

    def outputs(self, images: Any) -> Tensor:
        """Images [N, ...] -> each step's own output [latency, N, classes], whose mean over the steps is the logits.

        A last softmax or the like belongs after that mean, and is not applied.

        Examples:
            >>> net.outputs(images).shape
            torch.Size([16, 32, 10])
        """
        return unpack(self._readout, outputs_for(self, images), finish=False)

    def step(self, spikes: Tensor, state: dict[str, State] | None = None) -> tuple[Tensor, dict[str, State]]:
        """One step from any spikes or event frame [N, ...]: its own output [N, classes], and the state to go on from.

        A phase-coded network takes zeros after the encoder's spikes, for `latency` steps in all.

        The state is None at first. It is a dict of tuples of batch-first tensors, and is never changed in place.

        Examples:
            >>> state = None
            >>> for spikes in net.encoder.stream(images):
            ...     output, state = net.step(spikes, state)
            >>> torch.allclose(output, net.outputs(images)[-1], atol=1e-5)
            True
        """
        if not isinstance(spikes, Tensor) or spikes.ndim != self._image_ndim:
            found = list(spikes.shape) if isinstance(spikes, Tensor) else type(spikes).__name__
            raise ValueError(f"Expected one step, a tensor [N, ...] with {self._image_ndim} axes, but got {found}.")
        if any(part.shape[0] != spikes.shape[0] for parts in (state or {}).values() for part in parts):
            raise ValueError(f"This state is not of a batch of {len(spikes)}. Start each new batch with state=None.")
        if not state and self._input_size:
            _require_spike_size(self, self._input_size, spikes)
        chunk = run_chunk(self, nodes_of(self), spikes[None], state or {})
        return unpack(self._readout, [output[0] for output in chunk.outputs], finish=False), chunk.states

    def named_layers(self) -> dict[str, nn.Module]:
        """The layers in running order, under their names in the ANN.

        Examples:
            >>> ann = nn.Sequential(nn.Linear(16, 8), nn.ReLU(), nn.Linear(8, 2))
            >>> dct_encode.convert(ann, torch.rand(64, 16)).named_layers()["1"].threshold.shape
            torch.Size([8])
        """
        return {node.name: node.layer for node in nodes_of(self)}

    @property
    def classes(self) -> Sequence[str] | None:
        """The names of the outputs, or None. `save` keeps them, and replacing the last layer drops them."""
        names = self.__dict__.get("classes")  # Under this key, which pickles of release 0.2.0 use.
        return names if names is None or still_fit(names, self._named_layer, self.layers[-1]) else None

    @classes.setter
    def classes(self, names: Sequence[str] | None) -> None:
        names = None if names is None else checked_names(names)
        if names is not None and len(names) != (outputs := output_count(self)):
            raise ValueError(
                f"The network has {outputs} outputs, but got {len(names)} class names. Give one for each output. "
                "For other classes, replace the last layer first."
            )
        name_outputs(self, names)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + state_dicts.NEURONS] = state_dicts.dynamics(self.layers)
        destination[prefix + state_dicts.LEAST_STEPS] = torch.tensor(float(self._least_steps), device="cpu")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        state_dicts.prepare(self.encoder, self.layers, state_dict, prefix, self._earlier_whiten)
        self._least_steps = round(float(state_dict.pop(prefix + state_dicts.LEAST_STEPS, self._least_steps)))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


class NetworkConfig(NamedTuple):
    """What a network does before its first node and after its last."""

    image_ndim: int
    log_softmax: bool = False
    least_steps: int = 1
    readout: Readout | None = None
    classes: Sequence[str] | None = None
    input_size: InputSize | None = None
    preprocessing: Preprocessing | None = None
    earlier_whiten: float | None = None  # Of the pretrained network that release 0.2.0 had under the same name.


def nodes_of(net: SpikingNetwork) -> list[Node]:
    """The graph, with the network's own layers."""
    return [Node(name, layer, inputs) for (name, inputs), layer in zip(net._wiring, net.layers, strict=True)]


def config_of(net: SpikingNetwork) -> NetworkConfig:
    """The constructor's arguments after the encoder and the nodes."""
    classes = None if net.classes is None else [str(name) for name in net.classes]
    return NetworkConfig(
        net._image_ndim,
        net._log_softmax,
        net._least_steps,
        net._readout,
        classes,
        net._input_size,
        net._preprocessing,
        net._earlier_whiten,
    )


def set_preprocessing(net: SpikingNetwork, preprocessing: Preprocessing | None) -> None:
    """Say what the network's images are like."""
    net._preprocessing = preprocessing
    if isinstance(net.encoder, DCTEncoder):  # For `net.encoder(images)`, which `step` and `to_native` are fed from.
        set_encoder_preprocessing(net.encoder, preprocessing)


def name_outputs(net: SpikingNetwork, names: Sequence[str] | None) -> None:
    """Tie these names, unchecked, to the present last layer."""
    net.__dict__["classes"] = names
    net._named_layer = None if names is None else NamedLayer.of(net.layers[-1])


def output_count(net: SpikingNetwork) -> int | None:
    """The logits of one image, or the channels of its map. None if the network gives several outputs and no logits."""
    if isinstance(net.layers[-1], nn.Linear) or not net._input_size:
        last: Any = next(layer for layer in reversed(net.layers) if is_weighted(layer))
        return last.weight.shape[0]
    no_spikes = torch.empty(0, *spike_size(net, net._input_size).shape, device=device_of(net))
    logits = logits_in(net.step(no_spikes)[0])
    return logits.shape[1] if isinstance(logits, Tensor) and logits.ndim > 1 else None


def read_images(net: SpikingNetwork, data: Any) -> Tensor:
    """A picture, an array or a tensor as the floats that the encoder gets. Every entry reads its input here."""
    preprocessing = net._preprocessing
    if is_picture(data):
        has_picture_shape = preprocessing and len(preprocessing.shape) == 3
        data, images = read_pixels(data, preprocessing.shape if preprocessing and has_picture_shape else None)
    else:
        images = settings_of(net.encoder).read(data) if isinstance(net.encoder, DCTEncoder) else as_float_tensor(data)
    return preprocessing.apply(data, images) if preprocessing else images


def _in_own_size(net: SpikingNetwork, images: Any) -> Iterator[Tensor]:
    """What `classify` takes, as small batches on the network's device."""
    preprocessing = net._preprocessing
    if isinstance(images, str | os.PathLike) and Path(images).expanduser().is_dir():
        images = picture_files(Path(images).expanduser())
    elif is_picture(images) or getattr(images, "ndim", None) == net._image_ndim - 1:
        images = [images]
    items = iter(images)
    while chunk := list(islice(items, BATCH_SIZE)):
        if not preprocessing and any(map(is_picture, chunk)):
            raise ValueError("This network does not know its images' size and scale. Pass tensors, or convert it anew.")
        samples = [read_images(net, item) for item in chunk]
        if preprocessing and len(preprocessing.shape) == 3:
            samples = [resized(sample, preprocessing.shape) for sample in samples]
        batch = torch.cat([each if each.ndim == net._image_ndim else each[None] for each in samples])
        yield upload(batch, device_of(net))


@contextmanager
def encoded(net: SpikingNetwork, data: Any) -> Iterator[Tensor]:
    """The encoder's spikes [T, N, ...] for images [N, ...]. Within the block, an error from their size says so."""
    if not isinstance(net.encoder, DCTEncoder):
        yield _foreign_spikes(net.encoder, read_images(net, data))
        return
    images = _read_batch(net, data)
    spikes = encode_batch(net.encoder, images)
    if is_traced() or not net._input_size or not differs(net._input_size, images.shape):
        yield spikes
        return
    require_size(net._input_size, images.shape, nodes_of(net), as_input(net, spikes[:1, :0]))
    with explained(net._input_size, images.shape):
        yield spikes


def _foreign_spikes(encoder: Any, images: Tensor) -> Tensor:
    spikes = encoder(images)
    if spikes.shape[:2] != (getattr(encoder, "num_steps", None), len(images)):
        raise ValueError(
            "net.encoder must have num_steps and give spikes [num_steps, N, ...], but this "
            f"{type(encoder).__name__} gave {list(spikes.shape)}. An adapter's layer keeps one that does as .encoder."
        )
    return spikes


def spike_size(net: SpikingNetwork, size: InputSize) -> InputSize:
    """The same size, with the shape of one step of one image's spikes."""
    if not isinstance(net.encoder, DCTEncoder):
        return size
    shape = spike_shape(torch.empty(0, *size.shape, device="meta"), settings_of(net.encoder))
    return size._replace(shape=shape[2:])


def _require_spike_size(net: SpikingNetwork, size: InputSize, spikes: Tensor) -> None:
    if (size.fixed or size.conditions) and not is_traced() and differs(size := spike_size(net, size), spikes.shape):
        require_size(size, spikes.shape, nodes_of(net), as_input(net, spikes[None, :0]))


def _read_batch(net: SpikingNetwork, data: Any) -> Tensor:
    if is_picture(data):
        raise ValueError("The network takes batches of tensors. For a file or a PIL image, call net.classify(image).")
    images = read_images(net, data)
    if not isinstance(data, Tensor):  # An array has no device of its own.
        images = upload(images, device_of(net))
    if images.ndim != net._image_ndim:
        raise ValueError(
            f"The network takes batches with {net._image_ndim} axes, but got shape {list(images.shape)}. "
            "Give a single image a batch axis with image[None]."
        )
    if (settings_of(net.encoder).schedule == "phase") != is_phase_coded(net):
        raise ValueError(
            'An encoder with schedule="phase" and a phase-coded network go only with each other. For another '
            'schedule, convert with recipe="calibrated".'
        )
    if net.encoder.num_steps < net._least_steps:
        raise ValueError(
            f"This network's neurons were fitted to {net._least_steps} steps, and may not fire in "
            f"{net.encoder.num_steps}. Convert it with this encoder, or with anytime=True."
        )
    return images


def as_input(net: SpikingNetwork, spikes: Tensor) -> Tensor:
    """Spikes [T, N, ...] in the dtype and layout that the first node takes."""
    for weight in net.parameters():
        return graph.as_input(spikes, weight.dtype if weight.is_floating_point() else torch.float32)
    return graph.as_input(spikes, torch.float32)


class Chunk(NamedTuple):
    """The result of running some steps."""

    outputs: tuple[Tensor, ...]  # Each is [T, N, ...].
    states: States  # From which later steps go on, unless these were the last.
    spike_rates: list[Tensor]  # If asked for: the mean of each layer of neurons' spikes.


def run_chunk(
    net: SpikingNetwork,
    nodes: list[Node],
    spikes: Tensor,
    states: States,
    spike_rates: bool = False,
    is_last: bool = False,
) -> Chunk:
    """Run some steps of spikes [T, N, ...] through the nodes. `states` is empty before the first step."""
    x = as_input(net, spikes)
    stages = fastest(graph.plan, x)(nodes, x)
    states = LastStates(states) if is_last and not is_traced() else dict(states)
    rates = []
    for stage, output in graph.walk(stages, x, states):
        if spike_rates and stage.fires:
            rates.append(output.mean())
    return Chunk(as_outputs(output), states, rates)


def iter_time_chunks(
    net: SpikingNetwork, nodes: list[Node], spikes: Tensor, spike_rates: bool = False
) -> Iterator[Chunk]:
    """Run all steps from rest, `checkpoint_steps` at a time."""
    steps = spikes.shape[0]
    chunk_steps = steps if net.checkpoint_steps is None else whole_number("checkpoint_steps", net.checkpoint_steps)
    recompute = chunk_steps < steps and torch.is_grad_enabled() and not is_transformed()
    run = partial(checkpoint, run_chunk, use_reentrant=False) if recompute else run_chunk
    states: States = {}
    parts = spikes.split(chunk_steps)
    for count, part in enumerate(parts, 1):
        chunk = run(net, nodes, part, states, spike_rates, count == len(parts))
        states = chunk.states
        yield chunk


def is_phase_coded(net: SpikingNetwork) -> bool:
    """Whether the network is from `convert(recipe="phase")`."""
    return phase.latency_of(nodes_of(net)) is not None


def outputs_for(net: SpikingNetwork, images: Any) -> list[Tensor]:
    """`step_outputs` for images."""
    parts = [_on_spikes(step_outputs, net, part) for part in image_parts(net, images)]
    return parts[0] if len(parts) == 1 else [torch.cat(each, 1) for each in zip(*parts)]  # noqa: B905


def step_outputs(net: SpikingNetwork, spikes: Tensor) -> list[Tensor]:
    """Each of the network's outputs at each step, [latency, N, ...], for the encoder's spikes."""
    if not is_phase_coded(net):
        return joined(iter_time_chunks(net, nodes_of(net), spikes))
    rows = [[phase.step_outputs(window, net.latency) for window in _windows(net, part)] for part in batch_parts(spikes)]
    return [torch.cat(parts, 1) for parts in zip(*rows)]  # noqa: B905


def image_parts(net: SpikingNetwork, images: Any) -> Sequence[Any]:
    """A batch in parts that suit a CPU's cache, where gradients are off and nothing can tell. Else the whole of it."""
    if is_traced() or is_transformed() or not isinstance(net.encoder, DCTEncoder):
        return [images]
    settings = settings_of(net.encoder)
    if getattr(images, "ndim", None) != net._image_ndim or math.prod(images.shape) < FEW_VALUES:
        return [images]
    nodes = nodes_of(net)
    if device_of(net).type != "cpu" or not memory.is_unobserved(net, nodes):
        return [images]
    batch = _read_batch(net, images)
    try:
        size = memory.footprint(net, nodes, (batch.shape[1:], settings), partial(_no_spikes, net, batch.shape))
    except (RuntimeError, ValueError, LookupError, ArithmeticError):  # The real call says what is wrong.
        return [batch]
    steps = min(net.encoder.num_steps, net.checkpoint_steps or net.encoder.num_steps)
    learns = batch.requires_grad or (not is_phase_coded(net) and any(each.requires_grad for each in net.parameters()))
    if torch.is_grad_enabled() and learns:
        memory.require_room_for_gradients(batch, size, steps, partial(_means_for, net))
        return [batch]
    shares_thresholds = settings.percentiles and not settings.fitted_threshold
    draws_masks = any(getattr(layer, "p", 0) and layer.training for layer in net.layers)
    return [batch] if shares_thresholds or draws_masks else memory.in_parts(batch, size, net.encoder.num_steps)


def _no_spikes(net: SpikingNetwork, shape: torch.Size) -> Tensor:
    return as_input(net, torch.empty(1, 0, *spike_size(net, InputSize(shape[1:])).shape, device="cpu"))


def _means_for(net: SpikingNetwork, images: Any) -> Sequence[Tensor]:
    return _on_spikes(_phase_coded_means if is_phase_coded(net) else _means, net, images)


def _on_spikes(run: Callable[[SpikingNetwork, Tensor], Sequence[Tensor]], net: SpikingNetwork, images: Any) -> Any:
    if is_traced() and isinstance(net.encoder, DCTEncoder):  # torch 2.6 cannot compile a generator's `with`.
        return run(net, encode_batch(net.encoder, _read_batch(net, images)))
    with encoded(net, images) as spikes:
        return run(net, spikes)


def batch_parts(spikes: Tensor) -> Sequence[Tensor]:
    """Spikes [T, N, ...] in parts of the batch that suit a CPU's cache, and so bound the memory."""
    if is_traced() or not spikes.is_cpu or not spikes.numel():
        return [spikes]
    return spikes.split(max(1, PART_SPIKES // spikes[:, 0].numel()), 1)


def _means(net: SpikingNetwork, spikes: Tensor) -> Sequence[Tensor]:
    """Each of the network's outputs, averaged over the steps."""
    parts = split_head(nodes_of(net))
    sums = [[output.sum(0) for output in chunk.outputs] for chunk in iter_time_chunks(net, parts.body, spikes)]
    return run_head(parts, [torch.stack(each).sum(0) / len(spikes) for each in zip(*sums)])  # noqa: B905


def _phase_coded_means(net: SpikingNetwork, spikes: Tensor) -> Sequence[Tensor]:
    """The same, which is the last running total."""
    rows = [[each.values[-1] for each in _windows(net, part)] for part in batch_parts(spikes)]
    return [torch.cat(parts) for parts in zip(*rows)]  # noqa: B905


def _windows(net: SpikingNetwork, spikes: Tensor) -> list[phase.Window]:
    x = as_input(net, spikes)
    return fastest(phase.output_windows, x)(nodes_of(net), x)


def joined(chunks: Iterable[Chunk]) -> list[Tensor]:
    """Each output for all the chunks' steps."""
    return [torch.cat(parts) for parts in zip(*[chunk.outputs for chunk in chunks])]  # noqa: B905


def read_out(net: SpikingNetwork, means: Sequence[Tensor]) -> Tensor:
    """The logits, or whatever the ANN returned, from the last node's outputs averaged over the steps."""
    return means[0].log_softmax(1) if net._log_softmax else unpack(net._readout, means, finish=True)


def require_network(net: object, function: str) -> None:
    """Refuse anything but a `SpikingNetwork`."""
    if not isinstance(net, SpikingNetwork):
        raise TypeError(f"{function} takes a network from dct_encode.convert or load, but got {type(net).__name__}.")
