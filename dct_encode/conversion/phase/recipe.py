"""The steps of the phase-coded recipe, in order."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...encoding.encoder import DCTEncoder, settings_of
from ...layers import kind_of
from ...network import graph
from ...network.graph import Node
from ...network.phase import Window
from ...network.readout import after_last_weights, as_outputs
from ...neuron import PhaseNeuron
from ...neuron.phase import Timed
from ...support.channels import per_channel
from ..folding import fold
from ..recipes import input_units
from . import building, measuring, timing
from .timing import Stakes

DEFAULT_TOLERANCE = 0.02
MEASURED_IMAGES = 256
MOST_PROBES = 64
PROBE_VALUES = 5 * 10**6  # In the widest layer, at each of a dozen steps.
CHUNK_VALUES = 2**21
ROUNDS = 4
CLOSE_ENOUGH = 0.75  # Of the tolerance.


class PhaseCoded(NamedTuple):
    """The spiking nodes, and the encoder that goes with them."""

    nodes: list[Node]
    encoder: DCTEncoder


def convert_to_phase(
    ann: list[Node], encoder: DCTEncoder, images: Tensor, tolerance: float, may_set_steps: bool, progress: bool
) -> PhaseCoded:
    """The least latency at which the output's error is within `tolerance` times its spread."""
    with tqdm(desc="convert", total=2 + ROUNDS, unit="pass", disable=not progress, leave=False) as bar:
        ann = fold(building.on_values(ann))
        example = encoder.ann_input(images[:1])
        shapes = graph.shapes_in(ann, example[None])
        widest = max(shape[1:].numel() for shape in shapes.values())
        chunk = max(1, CHUNK_VALUES // widest)
        order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0), device="cpu")
        batches = (encoder.ann_input(images[part]) for part in order[:MEASURED_IMAGES].split(chunk))
        measures = measuring.measure(ann, batches)
        bar.update()

        probes = images[order[: min(MOST_PROBES, max(2, PROBE_VALUES // widest))]]
        inputs = encoder.ann_input(probes)
        expected = [output[0] for output in as_outputs(graph.run(ann, graph.as_input(inputs[None], inputs.dtype)))]
        sensitivities = measuring.sensitivities(ann, inputs, measures.spreads, max(1, chunk // 2))
        nodes = building.build(ann, measures.ranges, encoder, images[:1])
        nodes = graph.needed_for(nodes, {nodes[-1].name})
        stakes = _stakes(ann, shapes, sensitivities)
        input_stakes = next(iter(stakes.values()))._replace(sensitivity=sensitivities[measuring.IMAGES])
        bar.update()

        # Errors add as squares, so each layer starts with an even share.
        allowance = tolerance**2 / len(stakes)
        best: tuple[float, DCTEncoder, list[Tensor]] | None = None
        timed = [node.layer for node in nodes if isinstance(node.layer, Timed)]
        for _ in range(ROUNDS):
            if may_set_steps:
                encoder = _with_enough_steps(encoder, probes, input_stakes, allowance)
            spikes = encoder.replace(dtype=None)(probes)
            found = timing.set_windows(nodes, list(spikes.split(max(1, chunk // 4), 1)), stakes, allowance)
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
            allowance *= min(16, max(1 / 16, (aim / max(error, 1e-9)) ** 2))
    assert best
    _, encoder, windows = best
    for layer, window in zip(timed, windows, strict=True):
        layer.set_extra_state(window)
    return PhaseCoded(nodes, encoder)


def _stakes(
    ann: list[Node], shapes: dict[str, torch.Size], sensitivities: dict[measuring.Site, Tensor]
) -> dict[str, Stakes]:
    """By the name of each site's neurons."""
    readers = measuring.readers_by_site(ann)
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
        building.neurons_name(site): Stakes(
            sensitivities[site], synapses[site] / mean, any(node.name not in feeding for node in nodes)
        )
        for site, nodes in readers.items()
    }


def _with_enough_steps(encoder: DCTEncoder, probes: Tensor, stakes: Stakes, allowance: float) -> DCTEncoder:
    """The encoder is phase-coded neurons too, whose input is known from the start."""
    inputs = encoder.ann_input(probes)
    peak = inputs.new_tensor(settings_of(encoder).spike_range)
    reach, centre = (per_channel(each, inputs.shape) for each in input_units(encoder, peak, probes))
    stand_in = PhaseNeuron(reach, centre, 0, 1)
    timing.choose([Window(inputs[None], 0)], stand_in, stakes, allowance, longest_wait=0)
    return encoder.replace(num_steps=stand_in.length)
