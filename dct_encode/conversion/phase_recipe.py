"""The phase-coded recipe: measure the ANN, put neurons before its weights, and choose when each of them fires."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..encoding.encoder import DCTEncoder, settings_of
from ..layers.arithmetic import Affine, LockedDropout
from ..layers.kind import is_weighted, kind_of
from ..layers.shape import Pack
from ..layers.totals import Accumulator, Increments
from ..layers.weighted import absorb_before, absorb_shift_before, bias_of
from ..network import graph
from ..network.graph import INPUT, Node
from ..network.phase import Segment
from ..network.readout import after_last_weights, as_outputs
from ..neuron.phase import PhaseNeuron, Timed
from ..torch_utils.tensors import per_channel
from .folding import fold, for_each_step
from .phase_timing import (
    IMAGES,
    Range,
    Sensitivity,
    Site,
    choose_window,
    measure,
    measure_sensitivities,
    readers_by_site,
    set_windows,
    site_of,
)
from .rate_recipes import input_units

DEFAULT_TOLERANCE = 0.02
MEASURED_IMAGES = 256
MAX_PROBES = 64
PROBE_VALUES = 5 * 10**6  # In the widest layer, at each of a dozen steps.
CHUNK_VALUES = 2**21
ROUNDS = 4
CLOSE_ENOUGH = 0.75  # Of the tolerance.
INPUT_TOTAL = f"{INPUT}:total"


def convert_to_phase(
    ann: list[Node], encoder: DCTEncoder, images: Tensor, tolerance: float, may_set_steps: bool, progress: bool
) -> tuple[list[Node], DCTEncoder]:
    """The least latency at which the output's error is within `tolerance` times its spread."""
    with tqdm(desc="convert", total=2 + ROUNDS, unit="pass", disable=not progress, leave=False) as bar:
        ann = fold(on_values(ann))
        example = encoder.ann_input(images[:1])
        shapes = graph.shapes_in(ann, example[None])
        widest = max(shape[1:].numel() for shape in shapes.values())
        chunk = max(1, CHUNK_VALUES // widest)
        order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0), device="cpu")
        batches = (encoder.ann_input(images[part]) for part in order[:MEASURED_IMAGES].split(chunk))
        measures = measure(ann, batches)
        bar.update()

        probes = images[order[: min(MAX_PROBES, max(2, PROBE_VALUES // widest))]]
        inputs = encoder.ann_input(probes)
        expected = [output[0] for output in as_outputs(graph.run(ann, graph.as_input(inputs[None], inputs.dtype)))]
        sensitivities = measure_sensitivities(ann, inputs, measures.spreads, max(1, chunk // 2))
        nodes = build(ann, measures.ranges, encoder, images[:1])
        nodes = graph.needed_for(nodes, {nodes[-1].name})
        by_layer = _layer_sensitivities(ann, shapes, sensitivities)
        input_layer = next(iter(by_layer.values()))._replace(of_output=sensitivities[IMAGES])
        bar.update()

        # Errors add as squares, so each layer starts with an even share.
        error_budget = tolerance**2 / len(by_layer)
        best: tuple[float, DCTEncoder, list[Tensor]] | None = None
        timed = [node.layer for node in nodes if isinstance(node.layer, Timed)]
        for _ in range(ROUNDS):
            if may_set_steps:
                encoder = _with_enough_steps(encoder, probes, input_layer, error_budget)
            spikes = encoder.replace(dtype=None)(probes)
            found = set_windows(nodes, list(spikes.split(max(1, chunk // 4), 1)), by_layer, error_budget)
            error = max(
                float((ours - theirs).norm() / spread) / math.sqrt(len(probes))
                for ours, theirs, spread in zip(found, expected, measures.spreads, strict=True)
            )
            # Within the tolerance the largest error is the cheapest, and beyond it the smallest is the best.
            merit = error if error <= tolerance else -error
            if best is None or merit > best[0]:
                best = merit, encoder, [layer.get_extra_state() for layer in timed]
            bar.update()
            if CLOSE_ENOUGH * tolerance <= error <= tolerance:
                break
            aim = (1 + CLOSE_ENOUGH) / 2 * tolerance
            error_budget *= min(16, max(1 / 16, (aim / max(error, 1e-9)) ** 2))
    assert best
    _, encoder, windows = best
    for layer, window in zip(timed, windows, strict=True):
        layer.set_extra_state(window)
    return nodes, encoder


def _layer_sensitivities(
    ann: list[Node], shapes: dict[str, torch.Size], sensitivities: dict[Site, Tensor]
) -> dict[str, Sensitivity]:
    """By the name of each site's neurons."""
    readers = readers_by_site(ann)
    synapses = {
        site: sum(
            kind_of(node.layer).operations(node.layer, torch.empty(shapes[node.name][1:], device="meta"))
            for node in nodes
        )
        for site, nodes in readers.items()
    }
    mean = sum(synapses.values()) / len(synapses)
    late = after_last_weights(ann)
    feeding = {source for node in ann if node.name not in late for source in node.inputs}
    return {
        neurons_name(site): Sensitivity(
            sensitivities[site], synapses[site] / mean, any(node.name not in feeding for node in nodes)
        )
        for site, nodes in readers.items()
    }


def _with_enough_steps(
    encoder: DCTEncoder, probes: Tensor, sensitivity: Sensitivity, error_budget: float
) -> DCTEncoder:
    """The encoder is phase-coded neurons too, whose input is known from the start."""
    inputs = encoder.ann_input(probes)
    peak = inputs.new_tensor(settings_of(encoder).spike_range)
    reach, centre = (per_channel(each, inputs.shape) for each in input_units(encoder, peak, probes))
    stand_in = PhaseNeuron(reach, centre, 0, 1)
    choose_window([Segment(inputs[None], 0)], stand_in, sensitivity, error_budget, max_wait=0)
    return encoder.replace(num_steps=stand_in.length)


def on_values(nodes: list[Node]) -> list[Node]:
    """The same function without dropout, and with plain layers for those that work on rates."""
    renamed: dict[str, str] = {}
    plain = []
    for node in nodes:
        inputs = tuple(renamed.get(source, source) for source in node.inputs)
        if isinstance(node.layer, LockedDropout):
            renamed[node.name] = inputs[0]
        else:
            plain.append(Node(node.name, for_each_step(node.layer), inputs))
    return plain


def neurons_name(site: Site) -> str:
    """The node of a site's neurons."""
    return f"{site.source}:spikes" + ":last" * (site.axis == -1)


def build(nodes: list[Node], ranges: dict[Site, Range], encoder: DCTEncoder, example: Tensor) -> list[Node]:
    """The spiking nodes, whose windows are yet to be set. The weights are changed in place."""
    gain, offset = input_units(encoder, example.new_tensor(settings_of(encoder).spike_range), example)
    built = [
        Node(f"{INPUT}:sum", Accumulator(example.new_zeros(()), 0, 1), (INPUT,)),
        Node(INPUT_TOTAL, Affine(gain, offset), (f"{INPUT}:sum",)),
    ]
    totals = {INPUT: INPUT_TOTAL}
    # Weights can read the encoder's own spikes, unless its channels each have their own range.
    spikes = {INPUT: INPUT} if gain.numel() == 1 else {}
    for node in nodes:
        layer = node.layer
        if isinstance(layer, nn.Flatten) and node.inputs[0] in spikes:
            spikes[node.name] = f"{node.name}:input"
            built.append(Node(spikes[node.name], nn.Flatten(layer.start_dim, layer.end_dim), (spikes[node.inputs[0]],)))
        if not is_weighted(layer):
            built.append(node._replace(inputs=tuple(totals.get(source, source) for source in node.inputs)))
            continue
        site = site_of(node)
        if site.source in spikes:
            source = spikes[site.source]
            units = Range(offset, gain)
        else:
            source = neurons_name(site)
            units = ranges[site]
            if all(each.name != source for each in built):
                neurons = PhaseNeuron(units.reach, units.centre, 0, 1)
                built.append(Node(source, neurons, (totals.get(site.source, site.source),)))
        # The name stays with the weights, and the totals have the same shape.
        totals[node.name] = f"{node.name}:total"
        bias = _take_units(layer, units)
        built += [Node(node.name, layer, (source,)), Node(totals[node.name], Accumulator(bias, 0, 1), (node.name,))]
    return _with_increments(built)


def _take_units(layer: Any, units: Range) -> Tensor:
    """Fold a spike's weight into the weights. Return the bias, which is the total's start, shaped to broadcast."""
    layer.bias = nn.Parameter(bias_of(layer))
    if units.centre.any():
        absorb_shift_before(layer, units.centre.flatten())
    absorb_before(layer, units.reach.flatten())
    bias = layer.bias.detach().view(-1, *[1] * (layer.weight.ndim - 2))
    layer.bias = None
    return bias


def _with_increments(nodes: list[Node]) -> list[Node]:
    last = nodes[-1]
    if not isinstance(last.layer, Pack):
        return [*nodes, Node(":output", Increments(0, 1), (last.name,))]
    outputs = [Node(f":output{index}", Increments(0, 1), (source,)) for index, source in enumerate(last.inputs)]
    return [*nodes[:-1], *outputs, last._replace(inputs=tuple(node.name for node in outputs))]
