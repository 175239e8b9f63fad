"""Spike rates, operation counts and the paper's energy ratio."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..encoding import colour, whitening
from ..encoding.encoder import settings_of
from ..encoding.settings import Settings
from ..encoding.transform import recolour, transform_for, without_idle_blocks
from ..layers import is_weighted, kind_of
from ..layers.kind import is_known
from ..network import graph
from ..network.module import SpikingNetwork, as_input, encode, nodes_of, require_network
from ..neuron import Neurons
from ..support.batches import Batches, device_of, pairs
from ..support.inputs import as_float_tensor
from ..support.modules import mode
from ..support.precision import widen

MAC_PJ = 4.6
ADD_PJ = 0.9


@dataclass(frozen=True)
class LayerCost:
    """One convolution or linear layer's work per image.

    Attributes:
        name: The layer's name.
        ann_ops: Its multiply-accumulates in the ANN.
        spike_rate: Spikes per neuron feeding it, over all steps. None where another weighted layer feeds
            it directly: it then multiplies at every step.
        snn_ops: Its additions, `spike_rate * ann_ops`, or else its multiply-accumulates.

    Example:
        >>> energy(net, images).layers[0].ann_ops
        2048
    """

    name: str
    ann_ops: int
    spike_rate: float | None
    snn_ops: float


@dataclass(frozen=True)
class EnergyReport:
    """What `energy` measured, per image. `print` gives a table, and `dataclasses.asdict` plain data.

    Attributes:
        layers: The cost of each weighted layer.
        spike_rates: Spikes per neuron over all steps, for "input" and each layer of neurons.
        encoder_ops: The encoder's multiply-accumulates.
        ann_pj: The ANN's energy, at 4.6 pJ for a multiply-accumulate.
        snn_pj: The spiking network's, at 0.9 pJ for an addition, encoder included.
        ratio: `ann_pj / snn_pj`, the paper's alpha.

    Example:
        >>> list(energy(net, images).spike_rates)
        ['input', '2']
    """

    layers: tuple[LayerCost, ...]
    spike_rates: dict[str, float]
    encoder_ops: int
    ann_pj: float
    snn_pj: float
    ratio: float

    def __str__(self) -> str:
        rows = [
            ("layer", "ANN ops", "input spikes/neuron", "SNN ops"),
            ("encoder", "", "analog", f"{self.encoder_ops:,}"),
        ]
        for layer in self.layers:
            rate = "analog" if layer.spike_rate is None else f"{layer.spike_rate:.3f}"
            rows.append((layer.name, f"{layer.ann_ops:,}", rate, f"{layer.snn_ops:,.0f}"))
        width = max(len(row[0]) for row in rows)
        lines = [f"{name:<{width}} {ann:>14} {rate:>20} {snn:>14}" for name, ann, rate, snn in rows]
        summary = f"ANN {self.ann_pj / 1e6:.4g} uJ, SNN {self.snn_pj / 1e6:.4g} uJ, energy ratio {self.ratio:.2f}"
        return "\n".join([*lines, summary])


@torch.no_grad()
def energy(net: SpikingNetwork, batches: Batches, *, progress: bool = True) -> EnergyReport:
    """Count spikes on images [N, ...], with or without labels, and apply the paper's energy formula.

    As in the paper, only the encoder, convolutions and linear layers count; memory access, biases,
    pooling and neuron updates do not.

    Example:
        >>> report = energy(net, images)
        >>> report.ratio == report.ann_pj / report.snn_pj
        True
    """
    require_network(net, "energy")
    nodes = nodes_of(net)
    for name, layer, _ in nodes:
        if not (is_known(layer) or isinstance(layer, Neurons)) and layer.state_dict():
            raise ValueError(
                f"Cannot count the operations of layer '{name}', a {type(layer).__module__}.{type(layer).__name__}. "
                "Measure the network before quantising it or replacing its layers."
            )
    totals: defaultdict[str, float] = defaultdict(float)
    ann_ops, count, shape = {}, 0, None
    with mode(net, training=False):
        for data, _ in tqdm(pairs(batches), "energy", unit="batch", disable=not progress, leave=False):
            images = as_float_tensor(data).to(device_of(net))
            if not len(images):
                continue
            if shape not in (None, images.shape[1:]):
                raise ValueError("Operation counts need one image size. Measure each size on its own.")
            spikes = as_input(net, encode(net, images))
            count, shape = count + len(images), images.shape[1:]
            encoder_ops = _encoder_ops(images[:1], settings_of(net.encoder))
            # How many spikes reach each place of each node that spikes alone feed.
            events = {graph.INPUT: widen(spikes).abs().sum(0)}
            for (name, layer, inputs), output in graph.walk(nodes, spikes, {}):
                if is_weighted(layer):
                    ann_ops[name] = kind_of(layer).operations(layer, output[0, 0])
                elif isinstance(layer, Neurons):
                    events[name] = widen(output).sum(0)
                elif all(source in events for source in inputs):
                    events[name] = kind_of(layer).passed_on(layer, *(events[source] for source in inputs))
            for name, reaching in events.items():
                totals[name] += reaching.float().mean().item() * len(images)
    if not count:
        raise ValueError("The batches hold no images. Pass at least one.")

    layers = []
    for name, _, (source, *_) in (node for node in nodes if node.name in ann_ops):
        rate = totals[source] / count if source in totals else None
        layers.append(
            LayerCost(name, ann_ops[name], rate, ann_ops[name] * (net.encoder.num_steps if rate is None else rate))
        )
    if settings_of(net.encoder).on_off:  # The ANN has no OFF channels.
        layers = [
            replace(cost, ann_ops=cost.ann_ops // 2) if cost.name in _first_layers(nodes) else cost for cost in layers
        ]
    spiking = [graph.INPUT, *(node.name for node in nodes if isinstance(node.layer, Neurons))]
    ann_pj = MAC_PJ * sum(layer.ann_ops for layer in layers)
    snn_pj = MAC_PJ * encoder_ops + sum(
        cost.snn_ops * (MAC_PJ if cost.spike_rate is None else ADD_PJ) for cost in layers
    )
    rates = {name: totals[name] / count for name in spiking}
    return EnergyReport(tuple(layers), rates, encoder_ops, ann_pj, snn_pj, ann_pj / snn_pj)


def _first_layers(nodes: list[graph.Node]) -> set[str]:
    """The nodes that the input reaches before any weights."""
    reached, open_ends = set(), {graph.INPUT}
    for node in nodes:
        if open_ends.intersection(node.inputs):
            reached.add(node.name)
            if not is_weighted(node.layer):
                open_ends.add(node.name)
    return reached


def _encoder_ops(image: Tensor, settings: Settings) -> int:
    """The forward and the reverse transform, once however many cycles repeat them, any whitening and colour change."""
    dims = settings.dims_for(image.ndim)
    whitened = whitening.operations(image, dims) if settings.whiten else 0
    if without_idle_blocks(settings, dims).block_size == 1 and whitened:
        return whitened
    transform = transform_for(recolour(image, settings), settings)
    places, blocks = transform.blocks.source.shape
    planes = image.numel() // int(np.prod(transform.blocks.image_shape))
    terms = transform.schedule.frequencies + np.count_nonzero(transform.schedule.weights)
    converted = settings.ycbcr and colour.is_colour(image, len(transform.blocks.shape))
    return whitened + int(planes * blocks * places * terms + (3 * image.numel() if converted else 0))
