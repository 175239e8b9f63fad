"""Prepare a network that learned on analog input for the spikes of its new encoder."""

from collections.abc import Iterable

from torch import Tensor

from ..conversion.fitting import refit
from ..encoding.base import as_encoder
from ..layers.kind import is_weighted
from ..network import graph
from ..network.module import SpikingNetwork, example_spikes, nodes_of
from ..torch_utils.internals import calibrating
from ..torch_utils.modules import mode
from .run import Batch

MIN_SAMPLES = 256
MAX_SAMPLES = 8192


@calibrating()
def refit_first_layers(net: SpikingNetwork, batches: Iterable[Batch]) -> None:
    """By ridge regression, let the first weights make from the mean spikes the currents that the analog input made."""
    nodes = nodes_of(net)
    firsts = [node for node in nodes if node.name in graph.before_weights(nodes) and is_weighted(node.layer)]
    inputs = _enough_samples(
        batches, max((node.layer.get_parameter("weight")[0].numel() for node in firsts), default=0)
    )
    example_spikes(net, inputs[0])  # So that an encoder that does not fit is named.
    with mode(net, training=False):
        for node in firsts:
            if node.layer.get_parameter("weight").requires_grad:
                before = graph.needed_for(nodes, set(node.inputs))
                rates = [graph.run(before, _steps(net, x)).mean(0) for x in inputs]
                wanted = [graph.run([*before, node], graph.as_input_of(net, x[None]))[0] for x in inputs]
                refit(node.layer, rates, wanted, sum(map(len, inputs)))


def _steps(net: SpikingNetwork, x: Tensor) -> Tensor:
    return graph.as_input_of(net, as_encoder(net.encoder).encode_batch(x))


def _enough_samples(batches: Iterable[Batch], unknowns: int) -> list[Tensor]:
    """The first batches, with twice as many samples as a row of weights has unknowns."""
    wanted = min(MAX_SAMPLES, max(MIN_SAMPLES, 2 * unknowns))
    inputs: list[Tensor] = []
    for x, _ in batches:
        inputs.append(x)
        if sum(map(len, inputs)) >= wanted:
            break
    return inputs
