"""The two ways to replace an ANN's ReLUs with neurons, both one layer at a time."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..encoding.encoder import DCTEncoder, settings_of
from ..layers import Affine, SteadyDropout, is_weighted, kind_of
from ..layers.activation import Rectifier
from ..layers.weighted import bias_of
from ..network import graph
from ..network.graph import INPUT, Node
from ..neuron import LIF
from ..support.channels import per_channel
from ..support.statistics import Distribution
from .balancing import report_silent, threshold_from
from .fitting import Fit, fit_neurons
from .regression import refit
from .replay import Replay

PAPER_DROPOUT = 0.2
CHUNK_VALUES = 2**22  # Per layer and chunk of images: small enough to stay in cache.
FIT_PLACES = 8192
FIT_VALUES = 2**24


class Conversion:
    """A spiking copy of the ANN's nodes, growing as the recipe goes. Its currents stay in the ANN's units."""

    def __init__(self, ann: list[Node], encoder: DCTEncoder, images: Tensor, progress: bool) -> None:
        self.ann, self.encoder, self.images, self.progress = ann, encoder, images, progress
        example = encoder.ann_input(images[:1])[None]
        widest = max(output.numel() for _, output in graph.walk(ann, example, {}))
        self.chunks = images.split(max(1, CHUNK_VALUES // (widest * encoder.num_steps)))
        self.spiking = Replay(self.chunks, lambda chunk: graph.as_input(encoder(chunk), images.dtype))
        self.nodes: list[Node] = []
        self._renamed: dict[str, str] = {}

    def paper(self, percentile: float) -> list[Node]:
        """Leaky, delayed neurons whose threshold is a percentile of their input current."""
        # The paper passes spikes on unscaled. That is only harmless where nothing else sets a scale.
        scaled = any(kind_of(node.layer).needs_units(node.layer) for node in self.ann)
        if scaled := scaled or bool(settings_of(self.encoder).channel_gains):
            self._scale_input()
        for node in self._each_node():
            if not isinstance(node.layer, Rectifier):
                self.nodes.append(node)
                continue
            currents = Distribution()
            for current in self.spiking.outputs(self.nodes, node.inputs[0]):
                currents.add(current)
            threshold = self.images.new_tensor(threshold_from(currents, percentile, node.name) or 1.0)
            threshold = threshold.clamp(max=node.layer.ceiling or math.inf)
            self.nodes.append(node._replace(layer=LIF(threshold, delay=True)))
            if scaled:
                self._scale(node.name, threshold)
        for node in self.nodes:
            if isinstance(node.layer, SteadyDropout) and node.layer.p:
                node.layer.p = PAPER_DROPOUT
        return self.nodes

    def calibrated(self, anytime: bool) -> list[Node]:
        """Non-leaky neurons whose thresholds, biases and initial potentials are fitted to the ANN."""
        analog = Replay(self.chunks, lambda chunk: self.encoder.ann_input(chunk)[None])
        ann_inputs = {node.name: node.inputs[0] for node in self.ann}
        self._scale_input()
        for node in self._each_node():
            currents = self.spiking.outputs(self.nodes, node.inputs[0])
            if isinstance(node.layer, Rectifier):
                current, value = self._places(currents, analog.outputs(self.ann, ann_inputs[node.name]))
                self._add_neurons(node, fit_neurons(current, value, node.layer.ceiling, anytime), current)
                continue
            if is_weighted(node.layer):
                wanted = (value[0] for value in analog.outputs(self.ann, node.name))
                # Even where nothing is refitted, so that any two conversions have the same `state_dict` keys.
                node.layer.bias = nn.Parameter(bias_of(node.layer))
                refit(node.layer, (current.mean(0) for current in currents), wanted, len(self.images))
            self.nodes.append(node)
        return self.nodes

    def _add_neurons(self, node: Node, fit: Fit, current: Tensor) -> None:
        neurons = LIF(fit.threshold, leak=1, initial=fit.initial)
        if not neurons(current + fit.shift).any():
            report_silent(node.name)
        shift = Node(f"{node.name}:shift", Affine(fit.shift.new_ones(()), fit.shift), node.inputs)
        self.nodes += [shift, Node(node.name, neurons, (shift.name,))]
        self._scale(node.name, fit.gain)

    def _each_node(self) -> Iterator[Node]:
        """Copies of the ANN's nodes, wired to the spiking nodes so far."""
        for name, layer, inputs in tqdm(self.ann, "convert", unit="layer", disable=not self.progress, leave=False):
            yield Node(name, copy.deepcopy(layer), tuple(self._renamed.get(source, source) for source in inputs))

    def _scale(self, name: str, gain: Tensor, shift: Tensor | None = None) -> None:
        self._renamed[name] = f"{name}:gain"
        self.nodes.append(
            Node(self._renamed[name], Affine(gain, gain.new_zeros(()) if shift is None else shift), (name,))
        )

    def _scale_input(self) -> None:
        """Turn the input's rates back into the values that the ANN was trained on."""
        settings, gain = settings_of(self.encoder), self._input_gain()
        if settings.whiten or not settings.channel_gains:  # An ANN for whitened images saw them in the common range.
            self._scale(INPUT, gain)
            return
        silent = torch.zeros_like(self.images[:1])
        offsets, gains = (
            self.encoder.ann_input(silent + per_channel(gain.new_tensor(values), silent.shape))[0]
            for values in (settings.channel_offsets, settings.channel_gains)
        )
        self._scale(INPUT, gain / gains.reshape(len(gains), -1)[:, 0], offsets.reshape(len(offsets), -1)[:, 0])

    def _input_gain(self) -> Tensor:
        """The pixel value that an input firing at every step stands for."""
        settings = settings_of(self.encoder)
        if not (settings.threshold or settings.percentiles):
            return self.images.new_tensor(settings.spike_range)
        # Given thresholds may differ by sign or saturate, so no one factor is exact: take the least squares.
        overlap = power = self.images.new_zeros(())
        for chunk in self.chunks:
            rate = self.encoder(chunk).to(chunk.dtype).mean(0)
            overlap, power = overlap + (rate * self.encoder.ann_input(chunk)).sum(), power + rate.square().sum()
        return torch.where(overlap > 0, overlap / power, 1)

    def _places(self, currents: Iterable[Tensor], wanted: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
        """Currents [T, K, C] and the ANN's values [K, C] at the same random images and positions."""
        random = torch.Generator().manual_seed(0)
        picked = []
        for current, value in zip(currents, wanted, strict=True):
            steps, count, channels = current.shape[:3]
            places = max(len(self.images), min(FIT_PLACES, FIT_VALUES // (steps * channels)))
            current, value = (x.movedim(2, -1).flatten(1, -2) for x in (current, value))
            order = torch.randperm(value.shape[1], generator=random, device="cpu")
            chosen = order[: places * count // len(self.images)]
            picked.append((current[:, chosen], value[0, chosen]))
        return torch.cat([current for current, _ in picked], 1), torch.cat([value for _, value in picked])
