"""A compact batch-norm VGG that learns with activations as coarse as spike counts."""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dct_encode import QCFS

from ..data import Split
from ..training import Run, bfloat16_where_fast, muon

STAGES = ((32,), (64, 96), (128, 192), (256, 256))
CEILING = 3.0
LEVELS = 8
INPUT_LEVELS = 16
RATE_PENALTY = 0.2
BATCH_SIZE = 200


def build() -> nn.Sequential:
    """The untrained network, for 32x32 colour images and ten classes."""
    layers: list[nn.Module] = []
    channels = 3
    for stage in STAGES:
        for width in stage:
            layers += [
                nn.Conv2d(channels, width, 3, padding=1, bias=False),
                nn.BatchNorm2d(width),
                QCFS(LEVELS, CEILING),
            ]
            channels = width
        layers.append(nn.AvgPool2d(4 if stage is STAGES[-1] else 2))
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(channels, 10))


def penalized_loss(ann: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    """Smoothed cross-entropy plus the mean firing rate that the activations stand for."""
    x = (torch.round(images * INPUT_LEVELS) / INPUT_LEVELS).contiguous(memory_format=torch.channels_last)
    rates = []
    with bfloat16_where_fast(x.device):
        for layer in ann.children():
            x = layer(x)
            if isinstance(layer, QCFS):
                rates.append(x.float().mean() / CEILING)
    return F.cross_entropy(x.float(), labels, label_smoothing=0.1) + RATE_PENALTY * torch.stack(rates).mean()


def train(run: Run, data: Split, epochs: int, score: Callable[[nn.Module], float]) -> nn.Sequential:
    """Train the network and return it with clipped ReLUs, so that it converts for any number of steps."""
    ann = build().to(run.device)
    with muon(ann) as optimizers:
        run.fit(
            "ann",
            ann,
            data,
            optimizers,
            epochs=epochs,
            batch_size=BATCH_SIZE,
            rate=lambda epoch: min(0.05 + 3 * epoch, 1 - epoch / epochs),
            loss=torch.compile(penalized_loss),
            validate=lambda: score(ann),
        )
    return nn.Sequential(*(nn.Hardtanh(0, CEILING) if isinstance(layer, QCFS) else layer for layer in ann))
