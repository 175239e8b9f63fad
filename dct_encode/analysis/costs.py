"""Count a network's spikes and operations."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..encoding.encoder import settings_of
from ..layers import is_weighted, kind_of
from ..layers.kind import is_known
from ..layers.shape import Pack
from ..network import graph
from ..network.module import SpikingNetwork, as_input, encoded, nodes_of
from ..neuron import SpikingLayer
from ..support.batches import Batches, device_of, pairs
from ..support.inputs import as_float_tensor
from ..support.modules import mode
from ..support.precision import widen
from .encoder_cost import operations
from .observed import observe, uncountable
from .report import EnergyReport, LayerCost, report

__all__ = ["EnergyReport", "LayerCost", "energy"]  # Pickles of release 0.1.0 look for the two classes here.


@torch.no_grad()
def energy(
    net: nn.Module, batches: Batches, *, run: Callable[[Tensor], Any] | None = None, progress: bool = True
) -> EnergyReport:
    """Count spikes on images [N, ...], with or without labels, and apply the paper's energy formula.

    As in the paper, only the encoder, convolutions and linear layers count, and anything else that multiplies;
    memory access, biases, pooling and neuron updates do not.

    Args:
        net: A `SpikingNetwork`, or any network of `LIF`, snnTorch or SpikingJelly neurons, which is reset before
            every batch.
        batches: Images of one size, in any form that `convert` takes.
        run: For a network of your own: runs all steps for a batch of images. By default `net(images)`.
        progress: Show a progress bar.

    Examples:
        >>> report = energy(net, images)
        >>> report.ratio == report.ann_pj / report.snn_pj
        True
    """
    if not isinstance(net, nn.Module):
        raise TypeError(f"energy takes a spiking network, but got {type(net).__name__}.")
    images = _of_one_size(batches, device_of(net), progress)
    with mode(net, training=False):
        return (
            _of_graph(net, images) if isinstance(net, SpikingNetwork) and not run else observe(net, images, run or net)
        )


def _of_one_size(batches: Batches, device: torch.device, progress: bool) -> Iterator[Tensor]:
    shape = None
    for data, _ in tqdm(pairs(batches), "energy", unit="batch", disable=not progress, leave=False):
        images = as_float_tensor(data).to(device)
        if len(images):
            if shape not in (None, images.shape[1:]):
                raise ValueError("Operation counts need one image size. Measure each size on its own.")
            shape = images.shape[1:]
            yield images
    if shape is None:
        raise ValueError("The batches hold no images. Pass at least one.")


def _of_graph(net: SpikingNetwork, batches: Iterator[Tensor]) -> EnergyReport:
    nodes = nodes_of(net)
    settings = settings_of(net.encoder)
    steps = net.encoder.num_steps
    for name, layer, _ in nodes:
        if not (is_known(layer) or isinstance(layer, SpikingLayer)) and layer.state_dict():
            raise uncountable(name, layer)
    totals: defaultdict[str, float] = defaultdict(float)
    ann_ops = {}
    analog_ops = {}
    sizes = {}
    count = 0
    for images in batches:
        with encoded(net, images) as spikes:
            spikes = as_input(net, spikes)
            graph.shapes_in(nodes_of(net), spikes)  # Raises if the size does not fit.
        nodes = [node for node in graph.at_one_size(nodes_of(net), spikes) if not isinstance(node.layer, Pack)]
        count = count + len(images)
        # How many spikes reach each place of each node that spikes alone feed.
        events = {graph.INPUT: widen(spikes).abs().sum(0)}
        for (name, layer, inputs), output in graph.walk(nodes, spikes, {}):
            kind = kind_of(layer)
            analog_ops[name] = steps * kind.multiplications(layer, output[0, 0])
            if kind.weighted:
                ann_ops[name] = kind.operations(layer, output[0, 0])
            elif isinstance(layer, SpikingLayer):
                events[name] = widen(output).abs().sum(0)
                sizes[name] = output[0, 0].numel()
            elif all(source in events for source in inputs):
                passed = kind.spike_counts(layer, *(events[source] for source in inputs))
                events |= {} if passed is None else {name: passed}
        for name, reaching in events.items():
            totals[name] += reaching.float().mean().item() * len(images)

    layers = []
    doubled = _first_layers(nodes) if settings.on_off else ()
    for name, _, (source, *_) in (node for node in nodes if node.name in ann_ops):
        rate = totals[source] / count if source in totals else None
        ops = ann_ops[name]
        # The ANN has no OFF channels.
        layers.append(
            LayerCost(name, ops // 2 if name in doubled else ops, rate, ops * (steps if rate is None else rate))
        )
    rates = {name: totals[name] / count for name in (graph.INPUT, *sizes)}
    fired = sum(rates[name] * size for name, size in sizes.items())
    return report(
        layers, rates, operations(images[:1], settings), sum(analog_ops.values()), fired, steps * sum(sizes.values())
    )


def _first_layers(nodes: list[graph.Node]) -> set[str]:
    """The nodes that the input reaches before any weights."""
    reached = set()
    open_ends = {graph.INPUT}
    for node in nodes:
        if open_ends.intersection(node.inputs):
            reached.add(node.name)
            if not is_weighted(node.layer):
                open_ends.add(node.name)
    return reached
