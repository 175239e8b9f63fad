"""The network that `convert` and `load` return, and the functions through which the library uses one."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from ..checks import checked_int
from ..data.batches import Batches, Read, sample_images
from ..data.datasets import checked_names
from ..data.pictures import is_picture
from ..data.preprocessing import as_float_tensor, picture_shape_for, read_pixels, resized
from ..encoding.base import Encoder, as_encoder
from ..encoding.encoder import DCTEncoder, settings_of
from ..encoding.plain import DirectEncoder
from ..encoding.units import deferred_checks
from ..layers.kind import is_weighted
from ..neuron.base import State
from ..torch_utils.internals import has_user_hooks, is_traced
from ..torch_utils.modules import device_of, mode
from ..torch_utils.tensors import upload
from . import graph, inputs, parts, running, state_dicts
from .config import NetworkConfig
from .graph import InputSize, Node, naming_sizes, require_size
from .readout import gives_probabilities, logits_in, unpack
from .running import concatenated

Result = TypeVar("Result")
OnSpikes = Callable[[list[Node], Tensor, int | None], Result]


class Agreement(NamedTuple):
    """How closely a network followed its ANN when it was converted, on samples that it was not fitted to."""

    same_answers: float | None  # The share of samples that get the ANN's class. None if the output has no classes.
    error: float  # As a share of how much the ANN's output varies between samples. Of several outputs, the largest.
    samples: int


class SpikingNetwork(nn.Module):
    """An encoder and a graph of layers: images [N, ...] -> logits [N, classes]. Keeps no state.

    The logits are the last layer's output, averaged over the steps; an ANN's maps, tuples and dicts come
    back as such. If an imported module returned their sum or the last step, so does the network. Get a network from
    `from_native`, `convert`, `fit`, `load` or `models`; the constructor is not public.

    Attributes:
        encoder: It may be replaced by another of this library's. To compare codes, any function from a batch
            [N, ...] to spikes [T, N, ...] may take its place too, but such a network cannot be saved.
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

    def __init__(self, encoder: Any, nodes: Sequence[Node], *config: Any, **named_config: Any) -> None:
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

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "encoder":
            value = value if isinstance(value, nn.Module) else as_encoder(value)
            if isinstance(getattr(self, name, None), DirectEncoder):
                self._had_analog_input = True  # `finetune` then refits the first layer.
        super().__setattr__(name, value)

    def forward(self, images: Any) -> Tensor:
        """Encode the images, run all steps and return the logits."""
        run = partial(running.reduced_outputs, self._config.reduction)
        return read_out(self, concatenated(map_spikes(self, images, run)))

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
            for batch in inputs.in_batches(images, as_encoder(self.encoder), self._config):
                logits = logits_in(self(upload(batch, device_of(self))))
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
        It is None where the steps follow the input's length.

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
        return unpack(
            self._config.readout, concatenated(map_spikes(self, images, running.step_outputs), 1), finish=False
        )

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
        size = self._config.input_size
        image_ndim = 1 + len(as_encoder(self.encoder).step_shape(size.shape)) if size else self._config.image_ndim
        if not isinstance(spikes, Tensor) or spikes.ndim != image_ndim:
            found = list(spikes.shape) if isinstance(spikes, Tensor) else type(spikes).__name__
            raise ValueError(f"Expected one step, a tensor [N, ...] with {image_ndim} axes, but got {found}.")
        if any(part.shape[0] != spikes.shape[0] for layer in (state or {}).values() for part in layer):
            raise ValueError(f"This state is not of a batch of {len(spikes)}. Start each new batch with state=None.")
        x = graph.as_input_of(self, spikes[None])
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
    return [Node(name, layer, sources) for (name, sources), layer in zip(net._wiring, net.layers, strict=True)]


def config_of(net: SpikingNetwork) -> NetworkConfig:
    """The constructor's arguments after the encoder and the nodes."""
    return net._config._replace(classes=None if net.classes is None else [str(name) for name in net.classes])


def take_change_from_analog(net: nn.Module) -> bool:
    """Whether it is a network whose `DirectEncoder` was replaced by another kind since this was last asked."""
    if not isinstance(net, SpikingNetwork):
        return False
    had_analog_input = vars(net).pop("_had_analog_input", False)
    return had_analog_input and not isinstance(net.encoder, DirectEncoder)


def configure(net: SpikingNetwork, config: NetworkConfig) -> None:
    """Replace the configuration. Its class names are tied, unchecked, to the present last layer."""
    net._config = config
    net._named_layers = [net.layers[-1]]
    if isinstance(net.encoder, Encoder):  # For `net.encoder(images)`, which `step` and `to_native` are fed from.
        net.encoder.set_preprocessing(config.preprocessing)


def is_phase_coded(net: nn.Module) -> bool:
    """Whether the network is from `convert(recipe="phase")`."""
    return isinstance(net, SpikingNetwork) and bool(graph.phase_latency(nodes_of(net)))


def require_network(net: object, function: str) -> None:
    """Refuse anything but a `SpikingNetwork`."""
    if not isinstance(net, SpikingNetwork):
        raise TypeError(
            f"{function} takes a network from from_native, convert, fit or load, but got {type(net).__name__}."
        )


def require_no_hooks(net: SpikingNetwork, function: str, modules: Iterable[nn.Module] | None = None) -> None:
    """Refuse code that was added to the network or to its `modules`, by default all, as the function would lose it."""
    lost = {net, *(net.modules() if modules is None else modules)}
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
    return graph.as_input_of(net, torch.empty(1, 0, *as_encoder(net.encoder).step_shape(image_shape), device="cpu"))


def map_spikes(net: SpikingNetwork, data: Any, run: OnSpikes[Result]) -> list[Result]:
    """Encode a batch [N, ...], and call `run` with the nodes, the spikes [T, n, ...] and `checkpoint_steps`.

    This is the one way from input to a network's layers. A large batch is split, unless that would change the result.
    """
    nodes = running.with_memo(net, nodes_of(net))
    encoder = as_encoder(net.encoder)
    batch = inputs.read_batch(data, encoder, net._config)
    if not isinstance(data, Tensor):  # An array has no device of its own.
        batch = upload(batch, device_of(net))
    _require_suitable_encoder(net, encoder)
    size = net._config.input_size
    has_own_size = is_traced() or not size or batch.shape[1:] == tuple(size.shape)

    def run_part(part: Tensor) -> Result:
        spikes = graph.as_input_of(net, encoder.encode_batch(part))
        if has_own_size or not size or spikes.shape[2:] == tuple(encoder.step_shape(size.shape)):
            return run(nodes, spikes, net.checkpoint_steps)
        require_size(size, part.shape, nodes, spikes)
        with naming_sizes(size, part.shape):
            return run(nodes, spikes, net.checkpoint_steps)

    return [run_part(part) for part in parts.split(net, encoder, nodes, batch)]


def example_spikes(net: SpikingNetwork, images: Tensor) -> Tensor:
    """The first image's spikes [T, 1, ...], once its size is known to fit the layers. All images' units are checked."""

    def checked(nodes: list[Node], spikes: Tensor, checkpoint_steps: int | None) -> Tensor:
        graph.shapes_in(nodes, spikes)
        return spikes

    with deferred_checks():
        spikes = map_spikes(net, images[:1], checked)[0]
    as_encoder(net.encoder).check_samples(reader_for(net)(images))
    return spikes


def sample_inputs(net: SpikingNetwork, batches: Batches, count: int) -> Tensor:
    """At most that many of the batches' samples, as the network reads them."""
    return sample_images(batches, reader_for(net), count, as_encoder(net.encoder).time_axis)[0]


def with_encoder(net: SpikingNetwork, encoder: Any) -> SpikingNetwork:
    """A second network on the same layers. The first is left alone, as another thread may be using it."""
    twin = SpikingNetwork(net.encoder, nodes_of(net), *config_of(net))
    twin.encoder = as_encoder(getattr(encoder, "encoder", encoder)).copy_for(net._config.image_ndim)
    twin.checkpoint_steps = net.checkpoint_steps
    twin.training = net.training
    return twin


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
            images = inputs.read(data, as_encoder(model.encoder), model._config)
        elif is_picture(data):
            _, pixels = read_pixels(data)
            images = resized(pixels, picture_shape_for(model, pixels.shape))
        else:
            encoder = getattr(model, "first_encoder", None)  # A user's own module may have one.
            images = as_float_tensor(data) if not encoder or encoder.takes_pictures else encoder.as_floats(data)
        return images if is_picture(data) else upload(images, device)

    return read


def _require_suitable_encoder(net: SpikingNetwork, encoder: Encoder) -> None:
    sends_phases = isinstance(encoder, DCTEncoder) and settings_of(encoder).schedule == "phase"
    if sends_phases != is_phase_coded(net):
        raise ValueError(
            'An encoder with schedule="phase" and a phase-coded network go only with each other. For another '
            'schedule, convert with recipe="calibrated".'
        )
    if isinstance(encoder, DCTEncoder) and encoder.num_steps < net._config.min_steps:
        raise ValueError(
            f"This network's neurons were fitted to {net._config.min_steps} steps, and may not fire in "
            f"{encoder.num_steps}. Convert it with this encoder, or with anytime=True."
        )
