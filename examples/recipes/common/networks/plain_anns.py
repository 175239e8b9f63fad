"""Two ordinary CIFAR-10 networks, trained with no thought of spikes, to test conversion on."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.models.resnet import BasicBlock

from ..data import Split
from ..training import Run, bfloat16_where_fast

EPOCHS = 8


def normalize(pixels: Tensor) -> Tensor:
    """Scale 0..255 by CIFAR-10's channel means and deviations."""
    mean, deviation = torch.tensor([[125.3, 123.0, 113.9], [63.0, 62.1, 66.7]], device=pixels.device)[..., None, None]
    return (pixels - mean) / deviation


def _conv(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]


def _head(channels: int) -> list[nn.Module]:
    return [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, 10)]


def vgg() -> nn.Sequential:
    """Six convolutions with batch norm and average pooling."""
    return nn.Sequential(
        *_conv(3, 32), *_conv(32, 32), nn.AvgPool2d(2),
        *_conv(32, 64), *_conv(64, 64), nn.AvgPool2d(2),
        *_conv(64, 128), *_conv(128, 128), *_head(128),
    )  # fmt: skip


def resnet() -> nn.Sequential:
    """Seven 3x3 convolutions, six of them in torchvision's residual blocks."""

    def halving(inputs: int, outputs: int) -> nn.Module:
        shortcut = nn.Sequential(nn.Conv2d(inputs, outputs, 1, 2, bias=False), nn.BatchNorm2d(outputs))
        return BasicBlock(inputs, outputs, 2, shortcut)

    return nn.Sequential(*_conv(3, 32), halving(32, 64), BasicBlock(64, 64), halving(64, 128), *_head(128))


def train(run: Run, name: str, data: Split) -> nn.Module:
    """Train "vgg" or "resnet" with SGD, or load it from the run's checkpoint."""

    def loss(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        with bfloat16_where_fast(images.device):
            return F.cross_entropy(model(images.contiguous(memory_format=torch.channels_last)), labels)

    run.reseed(name)
    ann = {"vgg": vgg, "resnet": resnet}[name]().to(run.device)
    optimizer = torch.optim.SGD(ann.parameters(), lr=0.15, momentum=0.9, nesterov=True, weight_decay=5e-4)
    run.fit(
        name,
        ann,
        data,
        [optimizer],
        epochs=EPOCHS,
        batch_size=128,
        rate=lambda epoch: min(0.05 + epoch, 1 - epoch / EPOCHS),
        loss=loss,
        scale=normalize,
    )
    return ann
