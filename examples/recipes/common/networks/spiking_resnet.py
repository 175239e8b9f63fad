"""A spiking ResNet-18 for small images, to train from scratch on any encoder."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor, nn

import dct_encode

from .over_steps import running_mean

WIDTHS = (64, 64, 64, 128, 128, 256, 256, 512, 512)  # Of the stem, and of each block.


class SpikingResNet18(nn.Module):
    """Spikes [T, N, C, H, W] -> the logits after each step. Shortcuts carry currents, as in Hu et al.'s MS-ResNet."""

    def __init__(self, shape: tuple[int, ...], classes: int, fused: bool = True) -> None:
        super().__init__()
        self.neurons = dct_encode.LIF(leak=0.9, gamma=1, fused=fused)
        self.stem = _convolution(shape[0], WIDTHS[0])
        self.first = nn.ModuleList(_convolution(*pair) for pair in pairwise(WIDTHS))
        self.second = nn.ModuleList(_convolution(width, width) for width in WIDTHS[1:])
        self.shortcuts = nn.ModuleDict(
            {str(index): _convolution(a, b, size=1) for index, (a, b) in enumerate(pairwise(WIDTHS)) if a != b}
        )
        self.last = nn.Linear(WIDTHS[-1], classes)
        self.to(memory_format=torch.channels_last)

    def forward(self, spikes: Tensor) -> Tensor:
        steps = len(spikes)

        def fire(current: Tensor) -> Tensor:
            return self.neurons(current.movedim(1, -1).unflatten(0, (steps, -1))).flatten(0, 1).movedim(-1, 1)

        current = self.stem(spikes.flatten(0, 1).contiguous(memory_format=torch.channels_last))
        for index, (first, second) in enumerate(zip(self.first, self.second, strict=True)):
            x = fire(current)
            if str(index) in self.shortcuts:
                current = self.shortcuts[str(index)](x)
            current = current + second(fire(first(x)))
        return running_mean(self.last(fire(current).mean((2, 3))).float(), steps)


def _convolution(inputs: int, outputs: int, size: int = 3) -> nn.Sequential:
    """With batch norm. Where it doubles the channels, it halves the sides."""
    stride = 2 if outputs == 2 * inputs else 1
    return nn.Sequential(nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs))
