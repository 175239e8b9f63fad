"""The small network and training budget that every study shares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import dct_encode

from ..data import Split

Encode = Callable[[Tensor], Tensor]
BATCH_SIZE = 32
LEARNING_RATES = (0.002, 0.005, 0.012)


class SmallNet(nn.Module):
    """Images in [0, 1] -> logits. Batch norm after the first layer makes the encoders' scales irrelevant."""

    def __init__(self, encode: Encode, example: Tensor, spiking: bool) -> None:
        super().__init__()
        self.encode = encode
        step = encode(example)[0]
        if step.shape[1] == 1:
            self.first = nn.Sequential(nn.Flatten(), nn.Linear(step[0].numel(), 128), nn.BatchNorm1d(128))
        else:
            self.first = nn.Sequential(nn.Conv2d(step.shape[1], 16, 5, stride=3), nn.BatchNorm2d(16), nn.Flatten())
        self.neurons = dct_encode.LIF() if spiking else nn.ReLU()
        self.last = nn.Linear(self.first(step).shape[1], 10)

    def forward(self, images: Tensor) -> Tensor:
        spikes = self.encode(images)
        currents = self.first(spikes.flatten(0, 1)).unflatten(0, spikes.shape[:2])
        return self.last(self.neurons(currents).mean(0))


def to_unit(pixels: Tensor) -> Tensor:
    """Scale 0..255 to [0, 1]."""
    return pixels / 255


@dataclass(frozen=True)
class Task:
    """One pass over `train` with Adam; `validation` picks the learning rate, and `test` gives the results."""

    train: Split
    validation: Split
    test: Split

    def fit(self, encode: Encode, lr: float, seed: int, spiking: bool = True) -> SmallNet:
        """Train a new network from scratch."""
        torch.manual_seed(seed)
        batches = self.train[torch.randperm(len(self.train))].batches(BATCH_SIZE, to_unit)
        net = SmallNet(encode, batches[0][0], spiking)
        optimizer = torch.optim.Adam(net.parameters(), lr, fused=True)
        decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(batches))
        for images, labels in batches:
            optimizer.zero_grad()
            F.cross_entropy(net(images), labels).backward()
            optimizer.step()
            decay.step()
        return net.eval()

    def best_lr(self, encode: Encode, spiking: bool = True) -> float:
        """The learning rate that does best on the validation images."""
        return max(LEARNING_RATES, key=lambda lr: self.score(self.fit(encode, lr, 0, spiking), self.validation))

    def score(self, net: SmallNet, split: Split | None = None) -> float:
        """Accuracy in percent, by default on the test images."""
        return 100 * dct_encode.evaluate(net, (split or self.test).batches(BATCH_SIZE, to_unit), progress=False)

    def spikes_per_image(self, net: SmallNet) -> tuple[float, float]:
        """The input and the hidden spikes, on the first test images."""
        images, hidden = to_unit(self.test.pixels[:128]), []
        with torch.no_grad(), net.neurons.register_forward_hook(lambda *call: hidden.append(call[2].sum().item())):
            net(images)
        return net.encode(images).count_nonzero().item() / len(images), hidden[0] / len(images)
