"""Round a layer's weights so that its output changes least."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..conversion.fitting import MAX_INPUTS, patches
from ..layers.integer import largest_weight
from ..layers.weighted import has_rows, input_factors
from ..network import graph, phase
from ..network.graph import INPUT, Node
from ..network.module import SpikingNetwork, is_phase_coded, map_spikes
from ..torch_utils.tensors import upload

PLACES = 2**14
MIN_DAMPING = 0.02
BLOCK = 64


def rows_of(layer: Any, input_units: Tensor) -> Tensor:
    """The weights [outputs, inputs] that take integers in these units."""
    if getattr(layer, "transposed", False):
        return (layer.weight.transpose(0, 1) * input_units.view(-1, *[1] * (layer.weight.ndim - 2))).flatten(1)
    return (layer.weight * input_factors(input_units, layer)).flatten(1)


def step_sizes(rows: Tensor, bits: int) -> Tensor:
    """For each row, the unit with the least squared error. With few bits, that clips the largest weights."""
    largest = largest_weight(bits)
    rows = rows.float()
    unclipped = (rows.abs().amax(1) / largest).clamp(min=1e-30)
    shares = torch.linspace(1, min(1, 0.05 * 2 ** (bits / 2)), 12, device=rows.device)[:, None]
    candidates = shares * unclipped
    errors = [
        ((rows / size[:, None]).round().clamp(-largest, largest) * size[:, None] - rows).square().sum(1)
        for size in candidates
    ]
    return candidates.gather(0, torch.stack(errors).argmin(0, keepdim=True))[0].double()


def rounded(rows: Tensor, moments: Tensor | None, bits: int) -> Tensor:
    """Integers. With the inputs' second `moments`, each column's error is passed on to those that follow it.

    That is the method of GPTQ (Frantar et al.).
    """
    largest = largest_weight(bits)
    if moments is None or not moments.trace() > 0:
        return rows.round().clamp(-largest, largest)
    order = moments.diagonal().argsort(descending=True, stable=True)  # The busiest inputs have the most help.
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(moments[order][:, order]))
    spread = torch.linalg.cholesky(inverse, upper=True)
    columns = rows.float().T[order]
    is_pruned = columns == 0
    integers = torch.empty_like(columns)
    for start in range(0, len(columns), BLOCK):
        stop = min(start + BLOCK, len(columns))
        errors = torch.empty_like(columns[start:stop])
        for index in range(start, stop):
            integers[index] = columns[index].round().clamp(-largest, largest).masked_fill(is_pruned[index], 0)
            errors[index - start] = (columns[index] - integers[index]) / spread[index, index]
            columns[index:stop] -= spread[index, index:stop, None] * errors[index - start]
        columns[stop:] -= spread[start:stop, stop:].T @ errors
    return integers[order.argsort()].T


def input_moments(net: SpikingNetwork, nodes: list[Node], images: Tensor, progress: bool) -> dict[str, Tensor]:
    """The mean products [inputs, inputs] of what each weighted layer reads over all steps, damped, on the CPU."""
    readers = [
        node for node in nodes if has_rows(node.layer) and node.layer.get_parameter("weight")[0].numel() <= MAX_INPUTS
    ]
    sums: dict[str, Any] = dict.fromkeys((node.name for node in readers), 0)
    counts = dict.fromkeys(sums, 0)
    random = torch.Generator().manual_seed(0)
    bar = tqdm(desc="measure", total=len(images), unit="image", disable=not progress, leave=False)

    def add(float_nodes: list[Node], spikes: Tensor, checkpoint_steps: int | None) -> None:
        places = math.ceil(PLACES * spikes.shape[1] / len(images))
        for source, value in _values(nodes, spikes, is_phase_coded(net)):
            for name, layer, _ in (node for node in readers if node.inputs[0] == source):
                seen = patches(layer, value())
                seen = seen[upload(torch.randperm(len(seen), generator=random, device="cpu")[:places], seen.device)]
                sums[name] = sums[name] + seen.T @ seen
                counts[name] += len(seen)
        bar.update(spikes.shape[1])

    with bar:
        map_spikes(net, images, add)
    moments = {name: (total / counts[name]).cpu() for name, total in sums.items()}
    for name, each in moments.items():  # More for a small sample, which must not be learned by heart.
        each.diagonal().add_(each.diagonal().mean() * (MIN_DAMPING + len(each) / counts[name] / 2))
    return moments


def _values(nodes: list[Node], spikes: Tensor, is_phase: bool) -> Iterator[tuple[str, Any]]:
    """Each node's name, and a function that gives the value that its spikes stand for."""

    def decoded(x: Tensor) -> Any:
        if not is_phase:
            return lambda: x.mean(0)
        return lambda: torch.tensordot(0.5 ** torch.arange(1, len(x) + 1, device=x.device), x, 1)

    yield INPUT, decoded(spikes)
    if is_phase:
        yield from ((node.name, decoded(output.values)) for node, output in phase.walk(nodes, spikes))
    else:
        yield from ((node.name, decoded(output)) for node, output in graph.walk(nodes, spikes, {}))
