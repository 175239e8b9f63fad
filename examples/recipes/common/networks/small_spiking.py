"""Five spiking convolutions with batch norm, to train from scratch on any encoder."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor, nn

import dct_encode

from .over_steps import running_mean

WIDTHS = (16, 32, 64, 96, 128)
POOLED = (True, True, False, True, True)


class SmallSpiking(nn.Module):
    """Spikes [T, N, C, H, W] -> the logits after each step, [T, N, classes]."""

    def __init__(self, shape: tuple[int, ...], classes: int, fused: bool = True) -> None:
        super().__init__()
        self.neurons = dct_encode.LIF(leak=0.9, gamma=1, fused=fused)
        self.convolutions = nn.ModuleList(
            nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs))
            for inputs, outputs in pairwise((shape[0], *WIDTHS))
        ).to(memory_format=torch.channels_last)
        self.last = nn.Linear(WIDTHS[-1] * (shape[1] // 16) * (shape[2] // 16), classes)

    def forward(self, spikes: Tensor) -> Tensor:
        steps = len(spikes)
        x = spikes.flatten(0, 1).contiguous(memory_format=torch.channels_last)
        for convolution, pooled in zip(self.convolutions, POOLED, strict=True):
            x = self.neurons(convolution(x).movedim(1, -1).unflatten(0, (steps, -1))).flatten(0, 1)
            x = (halved(x) if pooled else x).movedim(-1, 1)
        return running_mean(self.last(x.flatten(1)).float(), steps)


def halved(x: Tensor) -> Tensor:
    """Average pooling of [N, H, W, C]. Compiled, this fuses with the neurons, which `avg_pool2d` does not."""
    rows = x.shape[1] // 2
    columns = x.shape[2] // 2
    return x[:, : 2 * rows, : 2 * columns].unflatten(2, (columns, 2)).unflatten(1, (rows, 2)).mean((2, 4))
