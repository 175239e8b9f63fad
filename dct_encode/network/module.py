"""The network that `convert` and `load` return, and the functions through which the library uses one."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from ..checks import checked_int
from ..data.batches import BATCH_SIZE, Read
from ..data.datasets import checked_names
from ..data.pictures import is_picture, picture_files
from ..data.preprocessing import Preprocessing, as_float_tensor, picture_shape_for, read_pixels, resized
from ..encoding.encoder import DCTEncoder, encode_batch, set_encoder_preprocessing, settings_of
from ..encoding.generator import spike_shape
from ..encoding.pipeline import check_samples
from ..encoding.units import deferred_checks
from ..layers.kind import is_weighted
from ..neuron.base import State
from ..torch_utils.internals import has_user_hooks, is_traced, is_transformed
from ..torch_utils.modules import device_of, mode
from ..torch_utils.tensors import upload
from . import graph, running, state_dicts
from .graph import InputSize, Node, explained, require_size
from .readout import Readout, gives_probabilities, logits_in, unpack
from .running import joined

FEW_VALUES = 2**14  # A smaller batch is never split.

Result = TypeVar("Result")
OnSpikes = Callable[[list[Node], Tensor, int | None], Result]


class NetworkConfig(NamedTuple):
    """What a network does before its first node and after its last."""

    image_ndim: int
    min_steps: int = 1
    readout: Readout | None = None
    classes: Sequence[str] | None = None
    input_size: InputSize | None = None
    preprocessing: Preprocessing | None = None


class Agreement(NamedTuple):
    """How closely a network followed its ANN when it was converted, on samples that it was not fitted to."""

    same_answers: float | None  # The share of samples that get the ANN's class. None if the output has no classes.
    error: float  # As a share of how much the ANN's output varies between samples. Of several outputs, the largest.
    samples: int


class SpikingNetwork(nn.Module):
    """An encoder and a graph of layers: images [N, ...] -> logits [N, classes]. Keeps no state.

    The logits are the last layer's output, averaged over the steps; an ANN's maps, tuples and dicts come
    back as such. Get a network from `convert`, `load` or `models`; the constructor is not public.

    Attributes:
        encoder: The `DCTEncoder`, which may be replaced. To compare codes, so may any module that has `num_steps` and
            maps images [N, ...] to spikes [num_steps, N, ...]; such a network cannot be saved.
        checkpoint_steps: None, or the number of steps to run at a time. Training then recomputes each
            chunk in the backward pass, so that memory follows this number and not `num_steps`.
        agreement: What `convert` measured against the ANN: the share of `same_answers`, the output's `error` as a
            share of its spread, and the number of `samples`. It is None after `load` or `finetune`.

    Examples:
        >>> ann = nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
        >>> net = dct_encode.convert(ann, torch.rand(64, 1, 8, 8))
        >>> net(torch.rand(5, 1, 8, 8)).shape
        torch.Size([5, 10])
    """

    agreement: Agreement | None = None
    _config: NetworkConfig
    _named_layers: list[nn.Module]  # The last layer when `classes` were set. In a list, it is no second child.

    def __init__(self, encoder: DCTEncoder, nodes: Sequence[Node], *config: Any, **named_config: Any) -> None:
        super().__init__()
        self.encoder = encoder
        self.checkpoint_steps: int | None = None
        self.layers = nn.ModuleList(node.layer for node in nodes)
        self._wiring = [(node.name, node.inputs) for node in nodes]
        configure(self, NetworkConfig(*config, **named_config))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if "pixel_values" in kwargs:  # Hugging Face's name for the images.
            args = (*args, kwargs.pop("pixel_values"))
        return super().__call__(*args, **kwargs)

    def forward(self, images: Any) -> Tensor:
        """Encode the images, run all steps and return the logits."""
        return read_out(self, joined(map_spikes(self, images, running.mean_outputs)))

    @torch.no_grad()
    def classify(self, images: Any, *, top: int | None = None) -> list[Any]:
        """The name of each image's class, or its number as text if the network has no `classes`.

        `images` is a file, a folder, a PIL image, an array or tensor [C, H, W], a list of those, or a batch
        [N, C, H, W]. The middle of each is cut out and resized as the network was trained. Integer pixels are also
        scaled as in training; floats must be so already. Files need Pillow.

        With `top`, each image gets that many (name, probability) pairs, the likeliest first.

        Examples:
            >>> photo = torch.randint(256, (3, 480, 640), dtype=torch.uint8)
            >>> net = dct_encode.models.pretrained("cifar10")
            >>> net.classify([photo])[0] in net.classes
            True
            >>> len(net.classify(photo, top=3)[0])
            3
        """
        count = 1 if top is None else checked_int("top", top)
        are_probabilities = gives_probabilities(self._config.readout, self.layers[-1])
        answers: list[Any] = []
        with mode(self, training=False):
            for batch in _in_own_size(self, images):
                logits = logits_in(self(batch))
                if not isinstance(logits, Tensor) or logits.ndim != 2 or logits.shape[1] < 2:
                    raise ValueError("classify needs a network with a logit for each class. Call this one directly.")
                names = self.classes or range(logits.shape[1])
                order = logits.argsort(dim=1, descending=True, stable=True)[:, :count]
                chances = logits.float() if are_probabilities else logits.float().softmax(1)
                for indices, values in zip(order.tolist(), chances.gather(1, order).tolist(), strict=True):
                    pairs = [(str(names[index]), value) for index, value in zip(indices, values, strict=True)]
                    answers.append(pairs[0][0] if top is None else pairs)
        return answers

    @property
    def latency(self) -> int:
        """The number of steps from the first input spike to the last output.

        That is the encoder's `num_steps`, unless the network is phase-coded. Then silence follows the encoder's spikes.

        Examples:
            >>> net.latency == net.encoder.num_steps
            True
        """
        return graph.phase_latency(nodes_of(self)) or self.encoder.num_steps

    def outputs(self, images: Any) -> Tensor:
        """Images [N, ...] -> each step's own output [latency, N, classes], whose mean over the steps is the logits.

        A last softmax or the like belongs after that mean, and is not applied.

        Examples:
            >>> net.outputs(images).shape == (net.latency, 32, 10)
            True
        """
        return unpack(self._config.readout, joined(map_spikes(self, images, running.step_outputs), 1), finish=False)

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
        image_ndim = self._config.image_ndim
        if not isinstance(spikes, Tensor) or spikes.ndim != image_ndim:
            found = list(spikes.shape) if isinstance(spikes, Tensor) else type(spikes).__name__
            raise ValueError(f"Expected one step, a tensor [N, ...] with {image_ndim} axes, but got {found}.")
        if any(part.shape[0] != spikes.shape[0] for parts in (state or {}).values() for part in parts):
            raise ValueError(f"This state is not of a batch of {len(spikes)}. Start each new batch with state=None.")
        x = _as_input(self, spikes[None])
        size = None if state or is_traced() else spike_size(self)
        if size and spikes.shape[1:] != tuple(size.shape):
            require_size(size, spikes.shape, nodes_of(self), x)
        chunk = running.run_chunk(running.with_memo(self, nodes_of(self)), x, state or {})
        return unpack(self._config.readout, [output[0] for output in chunk.outputs], finish=False), chunk.states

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
        names = self._config.classes
        last = self.layers[-1]
        is_cut = isinstance(last, nn.Linear) and last.weight.shape[0] != len(names or ())
        return None if is_cut or self._named_layers != [last] else names

    @classes.setter
    def classes(self, names: Sequence[str] | None) -> None:
        names = None if names is None else checked_names(names)
        if names is not None and len(names) != (outputs := output_count(self)):
            raise ValueError(
                f"The network has {outputs} outputs, but got {len(names)} class names. Give one for each output. "
                "For other classes, replace the last layer first."
            )
        configure(self, self._config._replace(classes=names))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + state_dicts.NEURONS] = state_dicts.dynamics(self.layers)
        destination[prefix + state_dicts.MIN_STEPS] = torch.tensor(float(self._config.min_steps), device="cpu")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        state_dicts.check(self.encoder, self.layers, state_dict, prefix)
        state_dict.pop(prefix + state_dicts.NEURONS, None)
        min_steps = state_dict.pop(prefix + state_dicts.MIN_STEPS, self._config.min_steps)
        self._config = self._config._replace(min_steps=round(float(min_steps)))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def nodes_of(net: SpikingNetwork) -> list[Node]:
    """The graph, with the network's own layers."""
    return [Node(name, layer, inputs) for (name, inputs), layer in zip(net._wiring, net.layers, strict=True)]


def config_of(net: SpikingNetwork) -> NetworkConfig:
    """The constructor's arguments after the encoder and the nodes."""
    return net._config._replace(classes=None if net.classes is None else [str(name) for name in net.classes])


def configure(net: SpikingNetwork, config: NetworkConfig) -> None:
    """Replace the configuration. Its class names are tied, unchecked, to the present last layer."""
    net._config = config
    net._named_layers = [net.layers[-1]]
    if isinstance(net.encoder, DCTEncoder):  # For `net.encoder(images)`, which `step` and `to_native` are fed from.
        set_encoder_preprocessing(net.encoder, config.preprocessing)


def is_phase_coded(net: nn.Module) -> bool:
    """Whether the network is from `convert(recipe="phase")`."""
    return isinstance(net, SpikingNetwork) and bool(graph.phase_latency(nodes_of(net)))


def require_network(net: object, function: str) -> None:
    """Refuse anything but a `SpikingNetwork`."""
    if not isinstance(net, SpikingNetwork):
        raise TypeError(f"{function} takes a network from dct_encode.convert or load, but got {type(net).__name__}.")


def require_no_hooks(net: SpikingNetwork, function: str, parts: Iterable[nn.Module] | None = None) -> None:
    """Refuse code that was added to the network or to its `parts`, by default all, as the function would lose it."""
    lost = {net, *(net.modules() if parts is None else parts)}
    for name, part in net.named_modules(prefix="net"):
        if part in lost and "forward" in vars(part):
            raise ValueError(f"Cannot {function} {name}, whose forward was replaced. Restore it, and try again.")
        if part in lost and has_user_hooks(part):
            raise ValueError(
                f"Cannot {function} the hooks of {name}. Remove them with each handle's remove(), and try again."
            )


def output_count(net: SpikingNetwork) -> int | None:
    """The logits of one image, or the channels of its map. None if the network gives several outputs and no logits."""
    if isinstance(net.layers[-1], nn.Linear) or not (size := spike_size(net)):
        last: Any = next(layer for layer in reversed(net.layers) if is_weighted(layer))
        return last.weight.shape[0]
    logits = logits_in(net.step(torch.empty(0, *size.shape, device=device_of(net)))[0])
    return logits.shape[1] if isinstance(logits, Tensor) and logits.ndim > 1 else None


def spike_size(net: SpikingNetwork) -> InputSize | None:
    """The size that the network was converted for, if known, with the shape of one step of one image's spikes."""
    size = net._config.input_size
    return size and size._replace(shape=no_spikes(net, size.shape).shape[2:])


def no_spikes(net: SpikingNetwork, image_shape: Sequence[int]) -> Tensor:
    """One step of an empty batch of such images, on the CPU and as the first node takes it."""
    images = torch.empty(0, *image_shape, device="cpu")
    shape = spike_shape(images, settings_of(net.encoder))[1:] if isinstance(net.encoder, DCTEncoder) else images.shape
    return _as_input(net, images.new_empty(1, *shape))


def map_spikes(net: SpikingNetwork, data: Any, run: OnSpikes[Result]) -> list[Result]:
    """Encode images [N, ...], and call `run` with the nodes, the spikes [T, n, ...] and `checkpoint_steps`.

    This is the one way from images to a network's layers. A large batch comes in parts where nothing can tell.
    """
    nodes = running.with_memo(net, nodes_of(net))
    if not isinstance(net.encoder, DCTEncoder):
        return [run(nodes, _as_input(net, _foreign_spikes(net.encoder, _read(net, data))), net.checkpoint_steps)]
    size = net._config.input_size

    def run_part(images: Tensor) -> Result:
        spikes = _as_input(net, encode_batch(net.encoder, images))
        if is_traced() or not size or images.shape[1:] == tuple(size.shape):
            return run(nodes, spikes, net.checkpoint_steps)
        require_size(size, images.shape, nodes, spikes)
        with explained(size, images.shape):
            return run(nodes, spikes, net.checkpoint_steps)

    return [run_part(part) for part in _parts(net, nodes, _read_batch(net, data))]


def example_spikes(net: SpikingNetwork, images: Tensor) -> Tensor:
    """The first image's spikes [T, 1, ...], once its size is known to fit the layers. All images' units are checked."""

    def checked(nodes: list[Node], spikes: Tensor, checkpoint_steps: int | None) -> Tensor:
        graph.shapes_in(nodes, spikes)
        return spikes

    with deferred_checks():
        spikes = map_spikes(net, images[:1], checked)[0]
    if isinstance(net.encoder, DCTEncoder):
        check_samples(_read(net, images), settings_of(net.encoder))
    return spikes


def read_out(net: SpikingNetwork, means: Sequence[Tensor]) -> Tensor:
    """The logits, or whatever the ANN returned, from the last node's outputs averaged over the steps."""
    return unpack(net._config.readout, means, finish=True)


def reader_for(model: nn.Module) -> Read:
    """A `SpikingNetwork` gets data in its own size and scale. Any other model gets integer pixels in [0, 1]."""
    device = device_of(model)

    def read(data: Any) -> Tensor:
        if isinstance(data, Tensor):  # Bytes are a quarter as much to upload.
            data = upload(data, device)
        if isinstance(model, SpikingNetwork):
            images = _read(model, data)
        elif is_picture(data):
            _, pixels = read_pixels(data)
            images = resized(pixels, picture_shape_for(model, pixels.shape))
        else:
            images = as_float_tensor(data)
        return images if is_picture(data) else upload(images, device)

    return read


def _read(net: SpikingNetwork, data: Any) -> Tensor:
    """A picture, an array or a tensor as the floats that the encoder gets. Every entry reads its input here."""
    preprocessing = net._config.preprocessing
    if not isinstance(data, Tensor) and is_picture(data):
        has_picture_shape = preprocessing and len(preprocessing.shape) == 3
        data, images = read_pixels(data, preprocessing.shape if preprocessing and has_picture_shape else None)
    else:
        images = settings_of(net.encoder).read(data) if isinstance(net.encoder, DCTEncoder) else as_float_tensor(data)
    return preprocessing.apply(data, images) if preprocessing else images


def _read_batch(net: SpikingNetwork, data: Any) -> Tensor:
    config = net._config
    if not isinstance(data, Tensor) and is_picture(data):
        raise ValueError("The network takes batches of tensors. For a file or a PIL image, call net.classify(image).")
    images = _read(net, data)
    if not isinstance(data, Tensor):  # An array has no device of its own.
        images = upload(images, device_of(net))
    if images.ndim != config.image_ndim:
        raise ValueError(
            f"The network takes batches with {config.image_ndim} axes, but got shape {list(images.shape)}. "
            "Give a single image a batch axis with image[None]."
        )
    if (settings_of(net.encoder).schedule == "phase") != is_phase_coded(net):
        raise ValueError(
            'An encoder with schedule="phase" and a phase-coded network go only with each other. For another '
            'schedule, convert with recipe="calibrated".'
        )
    if net.encoder.num_steps < config.min_steps:
        raise ValueError(
            f"This network's neurons were fitted to {config.min_steps} steps, and may not fire in "
            f"{net.encoder.num_steps}. Convert it with this encoder, or with anytime=True."
        )
    return images


def _in_own_size(net: SpikingNetwork, images: Any) -> Iterator[Tensor]:
    """What `classify` takes, as small batches on the network's device."""
    preprocessing = net._config.preprocessing
    if isinstance(images, str | os.PathLike) and Path(images).expanduser().is_dir():
        images = picture_files(Path(images).expanduser())
    elif is_picture(images) or getattr(images, "ndim", None) == net._config.image_ndim - 1:
        images = [images]
    items = iter(images)
    while chunk := list(islice(items, BATCH_SIZE)):
        if not preprocessing and any(map(is_picture, chunk)):
            raise ValueError("This network does not know its images' size and scale. Pass tensors, or convert it anew.")
        samples = [_read(net, item) for item in chunk]
        if preprocessing and len(preprocessing.shape) == 3:
            samples = [resized(sample, preprocessing.shape) for sample in samples]
        batch = torch.cat([each if each.ndim == net._config.image_ndim else each[None] for each in samples])
        yield upload(batch, device_of(net))


def _foreign_spikes(encoder: Any, images: Tensor) -> Tensor:
    spikes = encoder(images)
    if spikes.shape[:2] != (getattr(encoder, "num_steps", None), len(images)):
        raise ValueError(
            "net.encoder must have num_steps and give spikes [num_steps, N, ...], but this "
            f"{type(encoder).__name__} gave {list(spikes.shape)}. An adapter's layer keeps one that does as .encoder."
        )
    return spikes


def _as_input(net: SpikingNetwork, spikes: Tensor) -> Tensor:
    for weight in net.parameters():
        return graph.as_input(spikes, weight.dtype if weight.is_floating_point() else torch.float32)
    return graph.as_input(spikes, torch.float32)


def _parts(net: SpikingNetwork, nodes: list[Node], images: Tensor) -> Sequence[Tensor]:
    """A batch in parts that suit a CPU's cache, where gradients are off and nothing can tell. Else the whole of it."""
    if is_traced() or is_transformed() or not images.is_cpu or images.numel() < FEW_VALUES:
        return [images]
    if not running.is_unobserved(net, nodes):
        return [images]
    try:
        widths = running.layer_widths(net, nodes, no_spikes(net, images.shape[1:]))
    except (RuntimeError, ValueError, LookupError, ArithmeticError):  # The real call says what is wrong.
        return [images]
    steps = net.encoder.num_steps
    if torch.is_grad_enabled() and (images.requires_grad or _learns(net)):

        def run(some: Tensor) -> None:
            running.mean_outputs(nodes, _as_input(net, encode_batch(net.encoder, some)), net.checkpoint_steps)

        running.require_room_for_gradients(images, widths, min(steps, net.checkpoint_steps or steps), run)
        return [images]
    draws_masks = any(layer.training and getattr(layer, "p", 0) for layer in net.layers)
    if draws_masks or net.encoder.thresholds is None:
        return [images]
    return images.tensor_split(running.part_count(net, widths, steps, len(images)))


def _learns(net: SpikingNetwork) -> bool:
    return not is_phase_coded(net) and any(each.requires_grad for each in net.parameters())
