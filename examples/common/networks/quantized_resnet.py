"""A residual network whose activations are spike counts, or spikes, and which converts without any change."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import dct_encode
from dct_encode import LIF, DCTEncoder, SpikingNetwork

from .small_spiking import halved

WIDTHS = (64, 96, 192, 384)
CEILING = 2.0  # The activation of a neuron that fires at every step.
NEURONS = LIF(CEILING, leak=1, gamma=1, initial=0.5, fused=False)  # torch.compile fuses them with their neighbours.
Activation = Callable[[Tensor], Tensor]


class _Rounded(torch.autograd.Function):
    """Clips and rounds, with the slope of clipping. That is arithmetic, as compiled code is slow at storing a mask."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, levels: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return (torch.floor(x.float().clamp(0, CEILING) * levels + 0.5) * (1 / levels)).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (x,) = ctx.saved_tensors
        return grad * torch.minimum(x, CEILING - x).clamp(0, 1).ceil(), None


def counted(x: Tensor, steps: Tensor) -> Tensor:
    """What integrate-and-fire neurons make of steady currents [N, C, H, W] in `steps` [N] steps."""
    return _Rounded.apply(x, steps.view(-1, 1, 1, 1) / CEILING)


def spiked(x: Tensor, steps: int) -> Tensor:
    """The same neurons step by step, on currents [steps * N, C, H, W]. A spike is worth `CEILING`."""
    return CEILING * NEURONS(x.movedim(1, -1).unflatten(0, (steps, -1))).flatten(0, 1).movedim(-1, 1)


def clipped(x: Tensor) -> Tensor:
    """Clipped ReLU, the limit of many steps."""
    return F.hardtanh(x, 0, CEILING)


def convolution(inputs: int, outputs: int) -> nn.Sequential:
    """With its batch norm, which conversion folds away."""
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs))


class QuantizedResNet(nn.Module):
    """Whitened images [N, 3, H, W] -> logits. Shortcuts add currents, so every weight reads spikes."""

    def __init__(self, classes: int, widths: Sequence[int] = WIDTHS) -> None:
        super().__init__()
        self.stem = convolution(3, widths[0])
        self.first = nn.ModuleList(convolution(inputs, outputs) for inputs, outputs in pairwise(widths))
        self.second = nn.ModuleList(convolution(each, each) for each in widths[1:])
        self.last = nn.Linear(widths[-1], classes)

    def forward(self, x: Tensor, fire: Activation = clipped) -> Tensor:
        x = fire(self.stem(x))
        for first, second in zip(self.first, self.second, strict=True):
            current = first(halved(x.movedim(1, -1)).movedim(-1, 1) if self.training else F.avg_pool2d(x, 2))
            x = fire(current + second(fire(current)))
        return self.last(x.mean((2, 3)))

    def as_spiking(self, encoder: DCTEncoder, images: Tensor) -> SpikingNetwork:
        """Keep the weights, and put in the neurons that they learned on, so that the logits are those of `spiked`."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The converted network")  # That is about the neurons which go now.
            net = dct_encode.convert(self, images, encoder, "paper", percentile=100)
        worth = 1.0  # Conversion values a spike at its threshold, which is lower where no current reached the ceiling.
        for index, layer in enumerate(net.layers):
            if isinstance(layer, LIF):
                worth = CEILING / float(layer.threshold)
                net.layers[index] = LIF(CEILING, leak=1, gamma=0.5, initial=0.5)
            elif isinstance(layer, nn.Conv2d | nn.Linear):
                layer.weight.detach().mul_(worth)
        return net
