"""The rate-coded ways to replace an ANN's activations with neurons, one layer at a time."""

import copy
import math
from collections import Counter
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..checks import listed
from ..data.statistics import Distribution
from ..encoding.encoder import DCTEncoder, settings_of
from ..layers.activation import ClippedReLU, Product, QuantizedReLU, RateActivation, RateFunction, clipping
from ..layers.arithmetic import Affine, LockedDropout
from ..layers.kind import is_weighted, kind_of
from ..layers.weighted import bias_of
from ..network import graph
from ..network.graph import INPUT, Node
from ..network.readout import as_outputs
from ..neuron.lif import LIF, Reset
from ..torch_utils.tensors import per_channel, upload
from .activation_cache import ActivationCache
from .balancing import report_silent, threshold_from
from .fitting import Style, fit_activation, fit_neurons, neurons, refit
from .tracing import output_functions

PAPER_DROPOUT = 0.2
MAX_UNSIGNED_DEPTH = 12
CHUNK_VALUES = 2**22  # Per layer and chunk of images: small enough to stay in cache.
ACCELERATOR_CHUNK_VALUES = 2**26  # There, large enough to be worth a launch.
FIT_PLACES = 8192
FIT_VALUES = 2**24


def only_for_gates(ann: list[Node]) -> set[str]:
    """The nodes that serve a gate alone. They are few, and do not spike, as their noise would reach a whole channel."""
    cut = [
        node._replace(inputs=(node.inputs[1 - node.layer.gate],))
        if isinstance(node.layer, Product) and node.layer.gate is not None
        else node
        for node in ann
    ]
    return {node.name for node in ann} - {node.name for node in graph.needed_for(cut, {ann[-1].name})}


def is_quantized(ann: list[Node]) -> bool:
    """Whether every hidden activation is a `QCFS`."""
    last = output_functions(ann)
    hidden = [layer for name, layer, _ in ann if name not in last and isinstance(layer, ClippedReLU | RateFunction)]
    clipped_late = any(name in last and isinstance(layer, ClippedReLU) for name, layer, _ in ann)
    return bool(hidden) and all(isinstance(layer, QuantizedReLU) for layer in hidden) and not clipped_late


def needs_signed(ann: list[Node]) -> bool:
    """Whether plain neurons would lose much: in a deep network, or where they must saturate to follow a curve."""
    last = output_functions(ann)
    ann = [node for node in ann if node.name not in last]
    depths = {INPUT: 0}
    for name, layer, inputs in ann:
        depths[name] = max(depths.get(source, 0) for source in inputs) + isinstance(layer, ClippedReLU)
    return max(depths.values()) > MAX_UNSIGNED_DEPTH or any(isinstance(node.layer, RateFunction) for node in ann)


def input_units(encoder: DCTEncoder, gain: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
    """The scale and the shift, one or one per channel, from spikes of the weight `gain` to the ANN's input."""
    settings = settings_of(encoder)
    if settings.whiten or not settings.channel_gains:  # An ANN for whitened images saw them in the common range.
        return gain, gain.new_zeros(())
    silent = torch.zeros_like(images[:1])
    offsets, gains = (
        encoder.ann_input(silent + per_channel(gain.new_tensor(values), silent.shape))[0]
        for values in (settings.channel_offsets or (), settings.channel_gains)
    )
    return gain / gains.reshape(len(gains), -1)[:, 0], offsets.reshape(len(offsets), -1)[:, 0]


class Conversion:
    """A spiking copy of the ANN's nodes, growing as the recipe goes. Its currents stay in the ANN's units."""

    def __init__(self, ann: list[Node], encoder: DCTEncoder, images: Tensor, progress: bool) -> None:
        self.ann = ann
        self.encoder = encoder
        self.images = images
        self.progress = progress
        example = encoder.ann_input(images[:1])[None]
        widest = max(output.numel() for _, outputs in graph.walk(ann, example, {}) for output in as_outputs(outputs))
        chunk_values = CHUNK_VALUES if images.is_cpu else ACCELERATOR_CHUNK_VALUES
        self.chunks = images.split(max(1, chunk_values // (widest * encoder.num_steps)))
        readers = Counter(source for node in ann for source in set(node.inputs))
        shared = {name for name, count in readers.items() if count > 1}
        self.spiking = ActivationCache(self.chunks, lambda chunk: graph.as_input(encoder(chunk), images.dtype), shared)
        self.analog = ActivationCache(
            self.chunks, lambda chunk: graph.as_input(encoder.ann_input(chunk)[None], images.dtype), shared
        )
        self.nodes: list[Node] = []
        self._renamed: dict[str, str] = {}

    def paper(self, percentile: float, reset: Reset) -> list[Node]:
        """Leaky, delayed neurons whose threshold is a percentile of their input current."""
        last = output_functions(self.ann)
        if others := [node.name for node in self.ann if isinstance(node.layer, RateFunction) and node.name not in last]:
            raise ValueError(f"The paper's recipe cannot convert {listed({'not a ReLU': others})}. Leave out recipe.")
        # The paper passes spikes on unscaled. That is only harmless where nothing else sets a scale.
        scaled = any(kind_of(node.layer).needs_units(node.layer) for node in self.ann)
        if scaled := scaled or bool(settings_of(self.encoder).channel_gains):
            self._scale_input()
        for node in self._each_node():
            if node.name in last and isinstance(node.layer, ClippedReLU):
                node = node._replace(layer=clipping(0, node.layer.ceiling))
            if not isinstance(node.layer, ClippedReLU):
                self.nodes.append(node)
                continue
            currents = Distribution()
            for current in self.spiking.outputs(self.nodes, node.inputs[0]):
                currents.add(current)
            threshold = self.images.new_tensor(threshold_from(currents, percentile, node.name) or 1.0)
            threshold = threshold.clamp(max=node.layer.ceiling or math.inf)
            self.nodes.append(node._replace(layer=LIF(threshold, delay=True, reset=reset)))
            if scaled:
                self._scale(node.name, threshold)
        for node in self.nodes:
            if isinstance(node.layer, LockedDropout) and node.layer.p:
                node.layer.p = PAPER_DROPOUT
        return self.nodes

    def calibrated(self, style: Style) -> list[Node]:
        """Non-leaky neurons whose thresholds, biases and initial potentials are fitted to the ANN."""
        ann_inputs = {node.name: node.inputs[0] for node in self.ann}
        on_rates = only_for_gates(self.ann) | output_functions(self.ann)
        self._scale_input()
        for node in self._each_node():
            currents = self.spiking.outputs(self.nodes, node.inputs[0])
            if node.name in on_rates and isinstance(node.layer, ClippedReLU):
                node = node._replace(layer=clipping(0, node.layer.ceiling))
            elif node.name not in on_rates and isinstance(node.layer, ClippedReLU | RateActivation):
                current, value = self._places(currents, self.analog.outputs(self.ann, ann_inputs[node.name]))
                (self._add_activation if isinstance(node.layer, RateActivation) else self._add_neurons)(
                    node, current, value, style
                )
                continue
            elif is_weighted(node.layer):
                wanted = (value[0] for value in self.analog.outputs(self.ann, node.name))
                # Even where nothing is refitted, so that any two conversions have the same `state_dict` keys.
                node.layer.bias = nn.Parameter(bias_of(node.layer))
                refit(node.layer, (current.mean(0) for current in currents), wanted, len(self.images))
            self.nodes.append(node)
        return self.nodes

    def exact(self, style: Style) -> list[Node]:
        """The neurons that an ANN's `QCFS` activations stand for. The weights stay as they are."""
        self._scale_input()
        for node in self._each_node():
            if isinstance(node.layer, QuantizedReLU):
                threshold = self.images.new_tensor(node.layer.ceiling)
                self.nodes.append(node._replace(layer=neurons(style, threshold, threshold.new_tensor(0.5))))
                self._scale(node.name, threshold)
            else:
                self.nodes.append(node)
        return self.nodes

    def _add_neurons(self, node: Node, current: Tensor, value: Tensor, style: Style) -> None:
        assert isinstance(node.layer, ClippedReLU)
        fit = fit_neurons(current, value, node.layer.ceiling, style)
        layer = neurons(style, fit.threshold, fit.initial)
        before = Affine(fit.shift.new_ones(()), fit.shift)
        if not layer(current + fit.shift).any():
            report_silent(node.name)
        if style == "zero":  # Importers of NIR and the frameworks' own neurons take one threshold for a layer.
            layer = neurons(style, fit.threshold.new_ones(()), fit.threshold.new_zeros(()))
            before = Affine(1 / fit.threshold, fit.shift / fit.threshold)
        self.nodes += [Node(f"{node.name}:shift", before, node.inputs), Node(node.name, layer, (f"{node.name}:shift",))]
        self._scale(node.name, fit.gain)

    def _add_activation(self, node: Node, current: Tensor, value: Tensor, style: Style) -> None:
        assert isinstance(node.layer, RateActivation)
        names = f"{node.name}:fan", node.name, f"{node.name}:merge"
        layers = fit_activation(node.layer, current, value, style)
        self.nodes += map(Node, names, layers, (node.inputs, names[:1], names[1:2]))
        self._renamed[node.name] = names[2]

    def _each_node(self) -> Iterator[Node]:
        """Copies of the ANN's nodes, wired to the spiking nodes so far."""
        bar = tqdm(self.ann, "convert", unit="layer", disable=not self.progress, leave=False)
        for index, (name, layer, inputs) in enumerate(bar):
            to_be_read = {source for node in self.ann[index:] for source in node.inputs}
            self.analog.keep_only(self.ann[:index], to_be_read)
            self.spiking.keep_only(self.nodes, {self._renamed.get(source, source) for source in to_be_read})
            yield Node(name, copy.deepcopy(layer), tuple(self._renamed.get(source, source) for source in inputs))

    def _scale(self, name: str, gain: Tensor, shift: Tensor | None = None) -> None:
        self._renamed[name] = f"{name}:gain"
        self.nodes.append(
            Node(self._renamed[name], Affine(gain, gain.new_zeros(()) if shift is None else shift), (name,))
        )

    def _scale_input(self) -> None:
        """Turn the input's rates back into the values that the ANN was trained on."""
        self._scale(INPUT, *input_units(self.encoder, self._input_gain(), self.images))

    def _input_gain(self) -> Tensor:
        """The pixel value that an input firing at every step stands for."""
        settings = settings_of(self.encoder)
        if not (settings.threshold or settings.percentiles):
            return self.images.new_tensor(settings.spike_range)
        # Given thresholds may differ by sign or saturate, so no one factor is exact: take the least squares.
        overlap = power = self.images.new_zeros(())
        for chunk in self.chunks:
            rate = self.encoder(chunk).to(chunk.dtype).mean(0)
            overlap = overlap + (rate * self.encoder.ann_input(chunk)).sum()
            power = power + rate.square().sum()
        return torch.where(overlap > 0, overlap / power, 1)

    def _places(self, currents: Iterable[Tensor], wanted: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """Currents [T, K, C] and the ANN's values [K, C] at the same random images and positions."""
        random = torch.Generator().manual_seed(0)
        filled = 0
        for current, value in zip(currents, wanted, strict=True):
            steps, count, channels = current.shape[:3]
            places = max(len(self.images), min(FIT_PLACES, FIT_VALUES // (steps * channels)))
            if not filled:  # One block: a small piece kept from each chunk would pin the freed memory around it.
                picked = current.new_empty(steps + 1, places, channels)
            current, value = (x.movedim(2, -1).flatten(1, -2) for x in (current, value))
            order = torch.randperm(value.shape[1], generator=random, device="cpu")
            chosen = upload(order[: places * count // len(self.images)], value.device)
            picked[:, filled : filled + len(chosen)] = torch.cat([current[:, chosen], value[:, chosen]])
            filled += len(chosen)
        return picked[:-1, :filled].contiguous(), picked[-1, :filled].clone()
