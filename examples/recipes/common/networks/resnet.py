"""He et al.'s ResNets for CIFAR-10, whose shortcuts have no weights."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn


class Block(nn.Module):
    """Two convolutions and a shortcut. With `halve`, it has half the size and twice the channels of its input."""

    def __init__(self, channels: int, halve: bool) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(channels // (1 + halve), channels, 3, 1 + halve, 1, bias=False)
        self.conv2 = nn.Conv2d(channels, channels, 3, 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(channels)
        self.bn2 = nn.BatchNorm2d(channels)

    def forward(self, x: Tensor) -> Tensor:
        change = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))
        if added := change.shape[1] - x.shape[1]:
            x = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, added // 2, added // 2))
        return (change + x).relu()


class ResNet(nn.Module):
    """Three stages of `blocks` blocks: 3 make ResNet-20, and 9 ResNet-56."""

    def __init__(self, blocks: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(16)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(*(Block(width, width > 16 and index == 0) for index in range(blocks)))
            for width in (16, 32, 64)
        )
        self.linear = nn.Linear(64, 10)

    def forward(self, x: Tensor) -> Tensor:
        x = self.layer3(self.layer2(self.layer1(self.bn1(self.conv1(x)).relu())))
        return self.linear(x.mean((2, 3)))


def load(path: Path) -> ResNet:
    """The network whose state dict an .npz file holds."""
    weights = {name: torch.from_numpy(array).float() for name, array in np.load(path).items()}
    net = ResNet(sum(name.startswith("layer1.") and name.endswith("conv1.weight") for name in weights))
    net.load_state_dict(weights)
    return net.eval()


def normalize(pixels: Tensor) -> Tensor:
    """Scale 0..255 by ImageNet's channel means and deviations, as the published weights expect."""
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    return (pixels / 255 - mean) / deviation
