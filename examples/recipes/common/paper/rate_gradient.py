"""A gradient for a spiking VGG that needs no backpropagation through time."""

from __future__ import annotations

import torch
from torch import Tensor

from dct_encode import SpikingNetwork
from dct_encode.neuron.base import SpikingLayer

from ..networks.counting_vgg import Counted
from ..training import bfloat16_where_fast


class RateGradient:
    """Gives a spiking network's logits, with the gradient that its weights have in an ANN on spike rates.

    The error is the real one, with all effects of timing and leak. The backward pass runs once, and not for each step.
    """

    def __init__(self, snn: SpikingNetwork, heard_steps: int) -> None:
        self._snn = snn
        self._counted = Counted(heard_steps)
        neurons = [layer for layer in snn.layers if isinstance(layer, SpikingLayer)]
        self._thresholds = {layer: layer.as_neuron().threshold for layer in neurons}

    def __call__(self, images: Tensor, rates: Tensor) -> Tensor:
        """`rates` [N, C, H, W] is the mean of the images' spikes over the heard steps."""
        with torch.no_grad():
            spiking = self._snn(images)
        with bfloat16_where_fast(rates.device):
            on_rates = self._on_rates(rates)
        return spiking + (on_rates - on_rates.detach())

    def _on_rates(self, x: Tensor) -> Tensor:
        for layer in self._snn.layers:
            is_neurons = layer in self._thresholds
            x = self._counted(x.float() / self._thresholds[layer]) if is_neurons else layer(x)
        return x.float() * self._counted.steps / self._snn.latency
