"""Train a `CountingResNet` in three stages, each dearer and shorter than the one before."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dct_encode import DCTEncoder

from ..data import Split, crop_and_flip, distort, shift
from ..networks.counting_resnet import CEILING, Activation, CountingResNet, counted, spiked
from .muon import muon
from .precision import bfloat16_where_fast
from .run import Run

ENCODER = DCTEncoder(4, whiten=1.5)
ANSWER_AFTER = (1, 2, 4)  # With counts, each training image is seen as after one of these numbers of steps.
RATE_PENALTY = 0.1
PENALISED_IMAGES = 16  # Of each batch: they are enough for a mean rate.
WARM_UP_EPOCHS = 0.3


def logits_and_rate(net: nn.Module, inputs: Tensor, fire: Activation, steps: int = 1) -> tuple[Tensor, Tensor]:
    """For inputs [steps * N, C, H, W]. The firing rate is the mean over the layers."""
    rates = []

    def measured(current: Tensor) -> Tensor:
        activation = fire(current)
        rates.append(activation.unflatten(0, (steps, -1))[:, :PENALISED_IMAGES].float().mean() / CEILING)
        return activation

    with bfloat16_where_fast(inputs.device):
        logits = net(inputs, measured)
    return logits.float(), torch.stack(rates).mean()


def counting_loss(net: nn.Module, spikes: Tensor, labels: Tensor) -> Tensor:
    """One pass on each image's mean spikes over its first 1, 2 or 4 steps, with counted activations."""
    steps = torch.tensor(ANSWER_AFTER).repeat(len(labels))[: len(labels)]  # The batch is in random order.
    weights = (torch.arange(len(spikes))[:, None] < steps) / steps
    inputs = (spikes * weights[..., None, None, None]).sum(0).contiguous(memory_format=torch.channels_last)
    logits, rate = logits_and_rate(net, inputs, partial(counted, steps=steps))
    return F.cross_entropy(logits, labels, label_smoothing=0.1) + RATE_PENALTY * rate


def answers_and_rate(net: nn.Module, spikes: Tensor) -> tuple[Tensor, Tensor]:
    """With real spikes: the logits after each step, [T, N, classes], and the firing rate."""
    steps, inputs = len(spikes), spikes.flatten(0, 1).contiguous(memory_format=torch.channels_last)
    outputs, rate = logits_and_rate(net, inputs, partial(spiked, steps=steps), steps)
    return outputs.unflatten(0, (steps, -1)).cumsum(0) / torch.arange(1, steps + 1)[:, None, None], rate


def spiking_loss(net: nn.Module, spikes: Tensor, labels: Tensor) -> Tensor:
    """Backpropagation through time, from every step's answer."""
    answers, rate = answers_and_rate(net, spikes)
    return (
        F.cross_entropy(answers.flatten(0, 1), labels.repeat(len(answers)), label_smoothing=0.1) + RATE_PENALTY * rate
    )


@torch.no_grad()
def accuracy_per_step(net: nn.Module, split: Split) -> list[float]:
    """With real spikes."""
    net.eval()
    guesses = torch.cat([answers_and_rate(net, ENCODER(images))[0].argmax(2) for images, _ in split.batches(25)], 1)
    return (guesses == split.labels).double().mean(1).tolist()


@dataclass(frozen=True)
class Stage:
    """Its learning rate falls in a line between two shares of the peak."""

    name: str
    loss: Callable[[nn.Module, Tensor, Tensor], Tensor]
    augment: Callable[[Tensor], Tensor]
    batch_size: int
    rates: tuple[float, float]

    def fit(self, run: Run, net: nn.Module, data: Split, validation: Split, epochs: int) -> None:
        """Train, or go on from the stage's checkpoint."""
        compiled, (first, last) = torch.compile(self.loss, dynamic=False), self.rates
        with muon(net) as optimizers:
            run.fit(
                self.name,
                net,
                data,
                optimizers,
                epochs=epochs,
                batch_size=min(self.batch_size, len(data)),
                rate=lambda epoch: min(0.05 + epoch / WARM_UP_EPOCHS, first + (last - first) * epoch / epochs),
                loss=lambda net, images, labels: compiled(net, ENCODER(images), labels),
                augment=self.augment,
                validate=lambda: accuracy_per_step(net, validation),
            )


# The borders are reflected, because whitening would make a black one a strong edge.
STAGES = (
    Stage("cropped", counting_loss, lambda x: distort(crop_and_flip(x, 1, "reflect", trim=8)), 384, (1, 0.35)),
    Stage("whole", counting_loss, lambda x: distort(crop_and_flip(x, 3, "reflect")), 384, (0.35, 0.08)),
    Stage("spiking", spiking_loss, shift, 120, (0.08, 0)),
)


def train(run: Run, data: Split, validation: Split, epochs: Sequence[int], width: float) -> CountingResNet:
    """Run each of `STAGES` for its number of `epochs`."""
    run.reseed("weights")
    net = CountingResNet(int(data.labels.max()) + 1, width)
    for stage, length in zip(STAGES, epochs, strict=True):
        stage.fit(run, net, data, validation, length)
    return net
