"""The paper's energy formula, the encoder's share in it, and the report."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ..encoding import whitening
from ..encoding.pipeline import ENCODED
from ..encoding.ranges import recolour
from ..encoding.settings import Settings, is_colour
from ..encoding.transform import transform_for, without_idle_blocks

COLUMNS = ("layer", "ann_ops", "spike_rate", "additions", "multiplications")


@dataclass(frozen=True)
class LayerCost:
    """One convolution or linear layer's work per image.

    Attributes:
        name: The layer's name.
        ann_ops: Its multiply-accumulates in the ANN.
        spike_rate: Spikes per neuron feeding it, over all steps. None where its input is analog: it then
            multiplies at every step.
        snn_ops: Its additions, `spike_rate * ann_ops`, or else its multiply-accumulates.

    Examples:
        >>> dct_encode.analysis.energy(net, images).layers[0].ann_ops
        2048
    """

    name: str
    ann_ops: int
    spike_rate: float | None
    snn_ops: float


@dataclass(frozen=True)
class EnergyReport:
    """What `energy` measured, per image. `print` gives a table, and `rows` the same as plain data.

    Attributes:
        layers: The cost of each weighted layer.
        spike_rates: Spikes per neuron over all steps, for "input" and each layer of neurons.
        encoder_ops: The encoder's multiply-accumulates.
        ann_pj: The ANN's energy.
        snn_pj: The spiking network's, encoder included.
        ratio: `ann_pj / snn_pj`, the paper's alpha.
        synaptic_ops: The additions that spikes cause.
        multiplications: All multiply-accumulates, the encoder's included.
        spikes: The spikes of all neurons, without the input's.
        neuron_updates: The neurons, times the steps in which they are updated.

    Examples:
        >>> list(dct_encode.analysis.energy(net, images).spike_rates)
        ['input', '2']
    """

    layers: tuple[LayerCost, ...]
    spike_rates: dict[str, float]
    encoder_ops: int
    ann_pj: float
    snn_pj: float
    ratio: float
    synaptic_ops: float | None = None
    multiplications: float | None = None
    spikes: float | None = None
    neuron_updates: float | None = None

    def rows(self) -> list[dict[str, Any]]:
        """One for the encoder, each weighted layer and any other multiplications, as `pandas.DataFrame` takes them.

        Examples:
            >>> list(dct_encode.analysis.energy(net, images).rows()[1])
            ['layer', 'ann_ops', 'spike_rate', 'additions', 'multiplications']
        """
        table: list[tuple[Any, ...]] = [("encoder", 0, None, 0, self.encoder_ops)]
        for each in self.layers:
            operations = (0, each.snn_ops) if each.spike_rate is None else (each.snn_ops, 0)
            table.append((each.name, each.ann_ops, each.spike_rate, *operations))
        if (others := round((self.multiplications or 0) - sum(row[-1] for row in table))) > 0:
            table.append(("other layers", 0, None, 0, others))
        return [dict(zip(COLUMNS, row, strict=True)) for row in table]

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
        if self.spikes is not None:
            lines.append(
                f"{self.synaptic_ops:,.0f} synaptic operations, {self.multiplications:,.0f} multiplications, "
                f"{self.spikes:,.0f} spikes, {self.neuron_updates:,.0f} neuron updates"
            )
        return "\n".join([*lines, summary])


class Counts(NamedTuple):
    """For one image."""

    layers: list[LayerCost]
    spike_rates: dict[str, float]
    encoder_ops: int
    analog_ops: int  # The multiplications outside the encoder and the weighted layers.
    spikes: float
    updates: float


def priced(counts: Counts, add_pj: float, multiply_pj: float) -> EnergyReport:
    """By the paper's formula."""
    layers, rates, encoder_ops, analog_ops, spikes, updates = counts
    additions = sum(layer.snn_ops for layer in layers if layer.spike_rate is not None)
    multiplications = encoder_ops + analog_ops + sum(layer.snn_ops for layer in layers if layer.spike_rate is None)
    ann_pj = multiply_pj * sum(layer.ann_ops for layer in layers)
    snn_pj = add_pj * additions + multiply_pj * multiplications
    ratio = ann_pj / snn_pj if snn_pj else math.inf
    return EnergyReport(
        tuple(layers), rates, encoder_ops, ann_pj, snn_pj, ratio, additions, multiplications, spikes, updates
    )


@contextmanager
def counting_encoders() -> Iterator[list[Any]]:
    """Notes all encoders that run in the block, wherever they are."""
    ran: list[Any] = []
    token = ENCODED.set(ran)
    try:
        yield ran
    finally:
        ENCODED.reset(token)


def encoder_operations(ran: list[Any]) -> int:
    """The multiply-accumulates of all that `counting_encoders` noted."""
    return sum(count * (call if isinstance(call, int) else _operations(*call)) for call, count in Counter(ran).items())


def _operations(shape: torch.Size, settings: Settings) -> int:
    """The multiply-accumulates of any whitening and colour change, and of the block transform there and back once."""
    image = torch.empty(shape, device="meta")
    dims = settings.dims_for(image.ndim)
    whitened = whitening.operations(image, settings) if settings.whiten else 0
    converted = 3 * image.numel() if settings.ycbcr and is_colour(image, settings) else 0
    if without_idle_blocks(settings, dims).block(dims)[0] == 1:  # Each pixel goes straight to its generator.
        return whitened + converted
    transform = transform_for(recolour(image, settings), settings)
    places, blocks = transform.blocks.source.shape
    planes = image.numel() // int(np.prod(transform.blocks.image_shape))
    terms = transform.schedule.frequencies + np.count_nonzero(transform.schedule.weights)
    return whitened + converted + int(planes * blocks * places * terms)
