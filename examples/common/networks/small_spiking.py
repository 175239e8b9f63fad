"""Five spiking convolutions with batch norm, to train from scratch on any encoder."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import dct_encode

WIDTHS = (16, 32, 64, 96, 128)
POOLED = (True, True, False, True, True)


class SmallSpiking(nn.Module):
    """Images [N, C, H, W] -> the logits after each step, [T, N, classes]."""

    def __init__(self, encode: Callable[[Tensor], Tensor], shape: tuple[int, ...], classes: int) -> None:
        super().__init__()
        self.encode, self.neurons = encode, dct_encode.LIF(leak=0.9, gamma=1)
        self.convolutions = nn.ModuleList(
            nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs))
            for inputs, outputs in pairwise((shape[0], *WIDTHS))
        ).to(memory_format=torch.channels_last)
        self.last = nn.Linear(WIDTHS[-1] * (shape[1] // 16) * (shape[2] // 16), classes)

    def forward(self, images: Tensor) -> Tensor:
        spikes = self.encode(images)
        steps, x = len(spikes), spikes.flatten(0, 1).contiguous(memory_format=torch.channels_last)
        for convolution, pooled in zip(self.convolutions, POOLED, strict=True):
            x = self.neurons(convolution(x).unflatten(0, (steps, -1))).flatten(0, 1)
            x = F.avg_pool2d(x, 2) if pooled else x
        outputs = self.last(x.flatten(1)).float().unflatten(0, (steps, -1))
        return outputs.cumsum(0) / torch.arange(1, steps + 1, device=x.device)[:, None, None]
