"""A residual network whose activations are spike counts, or spikes, and which converts without any change."""

from __future__ import annotations

import warnings
from collections.abc import Callable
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
Activation = Callable[[Tensor], Tensor]


class _Rounded(torch.autograd.Function):
    """Clips and rounds. The slope is plain arithmetic, because compiled code is slow at storing a mask."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, levels: Tensor | float) -> Tensor:
        ctx.save_for_backward(x)
        return (torch.floor(x.float().clamp(0, CEILING) * levels + 0.5) * (1 / levels)).to(x.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        distance = (ctx.saved_tensors[0].float() - CEILING / 2).abs()
        return grad * (1.5 - distance).clamp(0, 1).to(grad.dtype), None


def counted(x: Tensor, steps: Tensor) -> Tensor:
    """What integrate-and-fire neurons make of steady currents [N, C, H, W] in `steps` [N] steps."""
    return _Rounded.apply(x, steps.view(-1, 1, 1, 1) / CEILING)


def spiked(x: Tensor, steps: int) -> Tensor:
    """The same neurons step by step, on currents [steps * N, ...]. A spike is worth `CEILING`."""
    charge: Tensor | float = 0.0
    spikes = []
    for current in x.unflatten(0, (steps, -1)):
        charge = charge + current
        spikes.append(_Rounded.apply(charge, 1 / CEILING))
        charge = charge - spikes[-1].detach()
    return torch.cat(spikes)


def clipped(x: Tensor) -> Tensor:
    """The same after endless steps."""
    return F.hardtanh(x, 0, CEILING)


def convolution(inputs: int, outputs: int) -> nn.Sequential:
    """With its batch norm, which conversion folds away."""
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs))


class CountingResNet(nn.Module):
    """Whitened images [N, 3, H, W] -> logits. Shortcuts add currents, so every weight reads spikes."""

    def __init__(self, classes: int, width: float = 1.0) -> None:
        super().__init__()
        widths = [round(each * width) for each in WIDTHS]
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
        """The network that gives the logits of `spiked`."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The converted network")  # That is about the neurons which go now.
            net = dct_encode.convert(self, images, encoder, "paper", percentile=100)
        for index, layer in enumerate(net.layers):
            if isinstance(layer, LIF):
                net.layers[index] = LIF(layer.threshold, leak=1, gamma=0.5, initial=0.5)
        return net
