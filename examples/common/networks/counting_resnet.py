"""A residual network whose activations are spike counts, so that it learns to answer in 1 to 4 steps."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dct_encode import DCTEncoder

from ..data import Split, crop_and_flip, distort
from ..training import Run, bfloat16_where_fast, muon

WIDTHS = (32, 64, 160, 320)
CEILING = 2.0  # The activation of a neuron that fires at every step.
ANSWER_AFTER = (1, 2, 4)  # Each training image is seen as after one of these numbers of steps.
RATE_PENALTY = 0.1
BATCH_SIZE = 200
shift = partial(crop_and_flip, padding=3, mode="reflect")  # Whitening would make a black border a strong edge.


def counted(x: Tensor, steps: Tensor) -> Tensor:
    """What an integrate-and-fire neuron makes of a steady current in `steps` [N] steps, with a ReLU's gradient."""
    levels = steps.view(-1, 1, 1, 1).to(x.dtype) / CEILING
    clipped = F.hardtanh(x, 0, CEILING)
    return clipped + (torch.floor(clipped * levels + 0.5) / levels - clipped).detach()


def clipped(x: Tensor) -> Tensor:
    """The same after endless steps."""
    return F.hardtanh(x, 0, CEILING)


def convolution(inputs: int, outputs: int) -> nn.Sequential:
    """With its batch norm, which conversion folds away."""
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs))


class CountingResNet(nn.Module):
    """Whitened images [N, 3, 32, 32] -> logits. Shortcuts add currents, so every weight reads spikes."""

    def __init__(self, classes: int, width: float = 1.0) -> None:
        super().__init__()
        widths = [round(each * width) for each in WIDTHS]
        self.stem = convolution(3, widths[0])
        self.first = nn.ModuleList(convolution(inputs, outputs) for inputs, outputs in pairwise(widths))
        self.second = nn.ModuleList(convolution(each, each) for each in widths[1:])
        self.last = nn.Linear(widths[-1], classes)

    def forward(self, x: Tensor, fire: Callable[[Tensor], Tensor] = clipped) -> Tensor:
        x = fire(self.stem(x))
        for first, second in zip(self.first, self.second, strict=True):
            current = first(F.avg_pool2d(x, 2))
            x = fire(current + second(fire(current)))
        return self.last(F.avg_pool2d(x, 4).flatten(1))


def rates_after(encoder: DCTEncoder, images: Tensor, steps: Tensor) -> Tensor:
    """Each image's mean spikes over its first `steps` [N] steps."""
    totals = encoder(images).cumsum(0)[steps - 1, torch.arange(len(images))]
    return (totals / steps.view(-1, 1, 1, 1)).contiguous(memory_format=torch.channels_last)


def counting_loss(ann: nn.Module, rates: Tensor, steps: Tensor, labels: Tensor) -> Tensor:
    """Smoothed cross-entropy with counted activations, plus a price on the firing rates that they stand for."""
    means = []

    def fire(current: Tensor) -> Tensor:
        activation = counted(current, steps)
        means.append(activation.float().mean() / CEILING)
        return activation

    with bfloat16_where_fast(rates.device):
        logits = ann(rates, fire)
    return F.cross_entropy(logits.float(), labels, label_smoothing=0.1) + RATE_PENALTY * torch.stack(means).mean()


@torch.no_grad()
def accuracies(ann: nn.Module, encoder: DCTEncoder, split: Split) -> list[float]:
    """With counted activations, for each of `ANSWER_AFTER`."""
    ann.eval()
    correct = torch.zeros(len(ANSWER_AFTER), dtype=torch.long)
    for images, labels in split.batches(50):
        for index, after in enumerate(ANSWER_AFTER):
            steps = torch.full_like(labels, after)
            logits = ann(rates_after(encoder, images, steps), partial(counted, steps=steps))
            correct[index] += (logits.argmax(1) == labels).sum()
    return [hits / len(split) for hits in correct.tolist()]


def train(
    run: Run, encoder: DCTEncoder, data: Split, validation: Split, epochs: int, distorted_epochs: int, width: float
) -> CountingResNet:
    """Train it at the cost of one step an image, or go on from the run's checkpoint."""
    run.reseed("weights")
    ann, compiled = CountingResNet(int(data.labels.max()) + 1, width), torch.compile(counting_loss)

    def loss(ann: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        steps = torch.tensor(ANSWER_AFTER)[torch.randint(len(ANSWER_AFTER), labels.shape)]
        return compiled(ann, rates_after(encoder, images, steps), steps, labels)

    def fit(stage: str, epochs: int, peak: float, augment: Callable[[Tensor], Tensor]) -> None:
        with muon(ann) as optimizers:
            run.fit(
                stage,
                ann,
                data,
                optimizers,
                epochs=epochs,
                batch_size=BATCH_SIZE,
                rate=lambda epoch: peak * min(0.05 + 3 * epoch, 1 - epoch / epochs),
                loss=loss,
                augment=augment,
                validate=lambda: accuracies(ann, encoder, validation[:500]),
            )

    fit("ann", epochs, 1, shift)
    if distorted_epochs:
        fit("distorted", distorted_epochs, 0.5, lambda pixels: distort(shift(pixels)))
    return ann
