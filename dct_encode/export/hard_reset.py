"""The neurons that NIR and most chips have, in place of a trained network's."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..checks import listed
from ..data.batches import Batches, require_variety, sample_images
from ..network.module import SpikingNetwork, reader_for, require_network
from ..neuron.base import SpikingLayer, has_dynamics_of
from ..neuron.lif import LIF, leak_of
from ..torch_utils.internals import calibrating
from ..torch_utils.modules import deep_copy

SAMPLES = 64
HALVINGS = 7


@calibrating()
def with_hard_reset(net: SpikingNetwork, batches: Batches) -> SpikingNetwork:
    """A copy whose neurons start at 0 and reset to 0, so that `to_nir` takes it. Fine-tune it before use.

    Each layer's thresholds are scaled so that it fires as often as before on some of these images.

    Examples:
        >>> for_chip = with_hard_reset(net, images)
        >>> losses = dct_encode.finetune(for_chip, (images, labels), teacher=net)
        >>> type(dct_encode.export.to_nir(for_chip, images)).__name__
        'NIRGraph'
    """
    require_network(net, "with_hard_reset")
    twin = deep_copy(net).eval()
    twin.agreement = None
    places = [index for index, layer in enumerate(twin.layers) if isinstance(layer, SpikingLayer)]
    others: dict[str, list[str]] = {}
    for name, layer in twin.named_layers().items():
        if isinstance(layer, SpikingLayer) and not has_dynamics_of(layer.as_neuron(), LIF):
            others.setdefault(type(layer.as_neuron()).__name__, []).append(name)
    if others:
        raise ValueError(
            f"Only LIF neurons can be given a hard reset, and not {listed(others)}. Convert the ANN with "
            'recipe="calibrated" and reset="zero", or pass the network from before quantize.'
        )
    images = sample_images(batches, reader_for(net), SAMPLES)[0]
    require_variety(images)

    rates: list[Tensor] = []
    hooks = [twin.layers[index].register_forward_hook(lambda *call: rates.append(call[2].mean())) for index in places]
    twin(images)
    classes = twin.classes
    for index, rate in zip(places, rates, strict=True):
        old = twin.layers[index].as_neuron()  # type: ignore[operator]
        twin.layers[index] = LIF(
            old.threshold, leak_of(old), old.gamma, old.delay, reset="zero", fused=old.fused
        ).eval()
        hooks.append(twin.layers[index].register_forward_pre_hook(partial(_match_rate, rate=rate)))
    twin(images)
    for hook in hooks:
        hook.remove()
    twin.classes = classes
    return twin


def _match_rate(layer: Any, inputs: tuple[Tensor], rate: Tensor) -> None:
    """Search between a quarter of the threshold and four times it."""
    for halving in range(HALVINGS):
        fires_more = layer.forward(inputs[0]).mean() > rate
        layer.threshold = layer.threshold * 2 ** (0.5**halving * torch.where(fires_more, 1, -1))
