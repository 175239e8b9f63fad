"""Count a network's spikes and operations."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..data.batches import Batches, Read, pairs
from ..encoding.base import as_encoder
from ..encoding.encoder import DCTEncoder, settings_of
from ..layers.arithmetic import Affine, Scale
from ..layers.kind import is_known, kind_of
from ..layers.operations import Operation
from ..layers.shape import Pack
from ..network import graph, phase
from ..network.module import SpikingNetwork, is_phase_coded, map_spikes, nodes_of, reader_for
from ..neuron.base import SpikingLayer
from ..torch_utils.modules import mode
from ..torch_utils.tensors import widen
from ..training.own_modules import OwnModule, as_classifier
from .observed import observe, uncountable
from .report import Counts, EnergyReport, LayerCost, counting_encoders, encoder_operations, priced


@torch.no_grad()
def energy(
    net: nn.Module,
    batches: Batches,
    *,
    run: Callable[[Tensor], Any] | None = None,
    encoder: Any = None,
    add_pj: float = 0.9,
    multiply_pj: float = 4.6,
    progress: bool = True,
) -> EnergyReport:
    """Count spikes on images [N, ...], with or without labels, and apply the paper's energy formula.

    As in the paper, only the encoder, convolutions and linear layers count, and anything else that multiplies;
    memory access, biases, pooling and neuron updates do not. A layer whose input is not spikes, as that of a
    `DirectEncoder` is not, multiplies at every step.

    Args:
        net: A `SpikingNetwork`, or any network of `LIF`, snnTorch or SpikingJelly neurons, which is reset before
            every batch.
        batches: Images of one size, in any form that `convert` takes.
        run: For a network of your own: runs all steps for a batch of images. By default `net(images)`. Every
            encoder of this library that runs in it is counted.
        encoder: In place of `run`: makes the steps for a module of any form, as in `evaluate`.
        add_pj: The energy of an addition. The default is the paper's, for 32-bit floats at 45 nm.
        multiply_pj: That of a multiplication with its addition.
        progress: Show a progress bar.

    Examples:
        >>> report = energy(net, images)
        >>> report.ratio == report.ann_pj / report.snn_pj
        True
    """
    if not isinstance(net, nn.Module):
        raise TypeError(f"energy takes a spiking network, but got a {type(net).__name__}. Pass the nn.Module itself.")
    if not (0 <= add_pj < math.inf and 0 <= multiply_pj < math.inf):
        raise ValueError(f"add_pj and multiply_pj are energies of at least 0, but got {add_pj} and {multiply_pj}.")
    if encoder is not None and run is not None:
        raise ValueError("run already says how the input is encoded. Pass either run or encoder.")
    reader = as_classifier(net, encoder, None)
    if isinstance(reader, SpikingNetwork):
        net = reader
    elif run is None and isinstance(reader, OwnModule) and reader.first_encoder:
        run = reader.run
    images = _of_one_size(batches, reader_for(reader), progress)
    if isinstance(reader, OwnModule) and run == reader.run:  # The calls that find its form must not be counted.
        first = next(images)
        reader.find_form(first)
        images = itertools.chain([first], images)
    with mode(net, training=False):
        counts = _of_graph(net, images) if isinstance(net, SpikingNetwork) and not run else observe(net, images, run)
    return priced(counts, add_pj, multiply_pj)


def _of_one_size(batches: Batches, read: Read, progress: bool) -> Iterator[Tensor]:
    shape = None
    for images, _ in tqdm(pairs(batches, read), "energy", unit="batch", disable=not progress, leave=False):
        if len(images):
            if shape not in (None, images.shape[1:]):
                raise ValueError("Operation counts need one image size. Measure each size on its own.")
            shape = images.shape[1:]
            yield images
    if shape is None:
        raise ValueError("The batches hold no images. Pass at least one.")


def _of_graph(net: SpikingNetwork, batches: Iterator[Tensor]) -> Counts:
    for name, layer, _ in nodes_of(net):
        if not (is_known(layer) or isinstance(layer, SpikingLayer)) and layer.state_dict():
            raise uncountable(name, layer)
    tally = _Tally(is_phase_coded(net), as_encoder(net.encoder).fires)
    with counting_encoders() as encoded:
        for images in batches:
            nodes = map_spikes(net, images, tally.add)[0]

    settings = settings_of(net.encoder) if isinstance(net.encoder, DCTEncoder) else None
    doubled = graph.before_weights(nodes) if settings and settings.on_off else ()
    layers = []
    for node in nodes:
        if node.name in tally.ann_ops:
            ops = tally.ann_ops[node.name]
            rate = tally.spike_rate(node.inputs[0])
            snn_ops = ops * (tally.steps if rate is None else rate)
            # The ANN has no OFF channels.
            layers.append(LayerCost(node.name, ops // 2 if node.name in doubled else ops, rate, snn_ops))
        if ops := tally.recurrent_ops.get(node.name, 0):
            rate = tally.spikes[node.name] / tally.images
            layers.append(LayerCost(f"{node.name}.recurrent", ops, rate, ops * rate))
    rates = {name: rate for name in (graph.INPUT, *tally.neurons) if (rate := tally.spike_rate(name)) is not None}
    fired = sum(rates[name] * count for name, count in tally.neurons.items())
    analog_ops = sum(tally.multiplications.values())
    encoder_ops = encoder_operations(encoded) // tally.images
    return Counts(layers, rates, encoder_ops, analog_ops, fired, sum(tally.updates.values()))


class _Tally:
    """What each node does for one image, by its name. Only the spikes differ between images, and are summed."""

    def __init__(self, phase_coded: bool, are_spikes: bool) -> None:
        self.are_spikes = are_spikes  # Whether the encoder always gives spikes. Otherwise its values tell.
        self.phase_coded = phase_coded
        self.images = 0
        self.steps = 0
        self.analog: set[str] = set()  # The nodes whose output was not spikes in some batch.
        self.recurrent_ops: dict[str, int] = {}
        self.spikes: defaultdict[str, float] = defaultdict(float)  # That reach one place of the node's output.
        self.ann_ops: dict[str, int] = {}
        self.multiplications: dict[str, int] = {}
        self.neurons: dict[str, int] = {}
        self.updates: dict[str, int] = {}

    def spike_rate(self, name: str) -> float | None:
        """Over all steps; None where the node's output is not spikes."""
        return self.spikes[name] / self.images if name not in self.analog else None

    def add(self, nodes: list[graph.Node], spikes: Tensor, chunk_steps: int | None) -> list[graph.Node]:
        """Run a batch, that many steps at a time. Returns the nodes as they are at its size."""
        nodes = [node for node in graph.at_one_size(nodes, spikes) if not isinstance(node.layer, Pack)]
        self.images += spikes.shape[1]
        # How many spikes reach each place of each node that spikes alone feed.
        counts = {graph.INPUT: widen(spikes).abs().sum(0)} if self.are_spikes or spikes.equal(spikes.sign()) else {}
        self.steps = len(spikes)
        emitted: dict[str, Any] = {}
        examples = {graph.INPUT: torch.empty_like(spikes[0, :1], device="meta")}
        steps: defaultdict[str, int] = defaultdict(int)
        for (name, layer, _), output in self._outputs(nodes, spikes, chunk_steps):
            examples[name] = torch.empty_like(output[0, :1], device="meta")
            steps[name] += len(output)
            if isinstance(layer, SpikingLayer) or (isinstance(layer, Operation) and layer.keeps_spikes):
                emitted[name] = emitted.get(name, 0) + widen(output).abs().sum(0)
        for name, layer, inputs in nodes:
            kind = kind_of(layer)
            example = examples[name]
            each_step = kind.multiplications(layer, [examples[source] for source in inputs], example)
            if self.phase_coded and isinstance(layer, Affine | Scale):  # On totals, it cannot be part of a weight.
                each_step = example.numel()
            self.multiplications[name] = steps[name] * each_step
            if kind.weighted:
                self.ann_ops[name] = kind.operations(layer, example)
            elif isinstance(layer, SpikingLayer):
                counts[name] = emitted[name]
                self.neurons[name] = example.numel()
                self.recurrent_ops[name] = layer.as_neuron().recurrent_operations(example.shape[1:])
                self.updates[name] = steps[name] * example.numel()
            elif all(source in counts for source in inputs):
                passed = emitted.get(name, kind.spike_counts(layer, *(counts[source] for source in inputs)))
                self.multiplications[name] *= name not in emitted
                counts |= {} if passed is None else {name: passed}
        self.analog |= examples.keys() - counts.keys()
        means = torch.stack([reaching.float().mean() for reaching in counts.values()]).tolist()
        for name, mean in zip(counts, means, strict=True):
            self.spikes[name] += mean * spikes.shape[1]
        return nodes

    def _outputs(
        self, nodes: list[graph.Node], spikes: Tensor, chunk_steps: int | None
    ) -> Iterator[tuple[graph.Node, Tensor]]:
        """Each node's output in the steps in which it is active."""
        if self.phase_coded:
            yield from ((node, output.values) for node, output in phase.walk(nodes, spikes))
            return
        states: graph.States = {}
        for chunk in spikes.split(chunk_steps or len(spikes)):
            yield from graph.walk(nodes, chunk, states)
