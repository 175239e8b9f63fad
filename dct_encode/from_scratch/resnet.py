"""The residual network that `fit` trains unless it is given another."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..neuron import QCFS

WIDTHS = (64, 96, 192, 384)
NARROW_WIDTHS = (24, 48, 96, 192)
STEM_SIDE = 32  # The first layer strides over larger images, down to about this size.
LEAST_POOLED_SIDE = 6


class QuantizedResNet(nn.Module):
    """Seven convolutions: images [N, C, H, W] -> logits. Shortcuts add currents, so every weight reads spikes."""

    def __init__(self, shape: Sequence[int], classes: int, widths: Sequence[int] = WIDTHS) -> None:
        super().__init__()
        channels, *sides = shape
        strides = [max(1, round(side / STEM_SIDE)) for side in sides]
        sides = [-(-side // stride) for side, stride in zip(sides, strides, strict=True)]
        self.windows = []
        for _ in widths[1:]:
            self.windows.append([2 if side >= LEAST_POOLED_SIDE else 1 for side in sides])
            sides = [side // window for side, window in zip(sides, self.windows[-1], strict=True)]
        self.stem = _convolution(channels, widths[0], *strides)
        self.first = nn.ModuleList(_convolution(inputs, outputs) for inputs, outputs in pairwise(widths))
        self.second = nn.ModuleList(_convolution(each, each) for each in widths[1:])
        self.fire = QCFS()
        self.last = nn.Linear(widths[-1], classes)

    def forward(self, x: Tensor) -> Tensor:
        x = self.fire(self.stem(x))
        for window, first, second in zip(self.windows, self.first, self.second, strict=True):
            current = first(_pooled(x, *window))
            x = self.fire(current + second(self.fire(current)))
        return self.last(x.mean((2, 3)))


def _convolution(inputs: int, outputs: int, down: int = 1, across: int = 1) -> nn.Sequential:
    """With its batch norm, which conversion folds away. It is 3x3 unless it strides."""
    conv = nn.Conv2d(inputs, outputs, (2 * down + 1, 2 * across + 1), (down, across), (down, across), bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs))


def _pooled(x: Tensor, down: int, across: int) -> Tensor:
    if down == across == 1:
        return x
    if not torch.compiler.is_compiling():
        return F.avg_pool2d(x, down if down == across else (down, across))
    # Compiled, this fuses with the activation, which avg_pool2d does not.
    rows = x.shape[2] // down
    columns = x.shape[3] // across
    whole = x.movedim(1, -1)[:, : rows * down, : columns * across]
    return whole.unflatten(2, (columns, across)).unflatten(1, (rows, down)).mean((2, 4)).movedim(-1, 1)
