"""The stages that teach a `QuantizedResNet` to answer in 1 to 4 steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dct_encode import DCTEncoder

from ..data import Split, crop_and_flip, distort
from ..networks.over_steps import accuracies, running_mean
from ..networks.quantized_resnet import CEILING, Activation, counted, spiked
from .muon import muon
from .precision import bfloat16_where_fast
from .run import Run

VALIDATION_IMAGES = 2000
ANSWER_AFTER = (1, 2, 4)  # With counts, each training image is seen as after one of these numbers of steps.
RATE_PENALTY = 0.1
# Whitening would make a black border a strong edge.
whole_crop = partial(crop_and_flip, padding=3, mode="reflect")
small_crop = partial(crop_and_flip, padding=1, mode="reflect", trim=8)


def logits_and_rate(net: nn.Module, inputs: Tensor, fire: Activation) -> tuple[Tensor, Tensor]:
    """The firing rate is the mean over the layers."""
    rates = []

    def measured(current: Tensor) -> Tensor:
        activation = fire(current)
        rates.append(activation.float().mean() / CEILING)
        return activation

    with bfloat16_where_fast(inputs.device):
        logits = net(inputs.contiguous(memory_format=torch.channels_last), measured)
    return logits.float(), torch.stack(rates).mean()


def counting_loss(net: nn.Module, spikes: Tensor, labels: Tensor) -> Tensor:
    """One pass on each image's mean spikes over its first few steps, with counted activations."""
    steps = torch.tensor(ANSWER_AFTER).repeat(len(labels))[: len(labels)]  # The batch is in random order.
    shares = (torch.arange(len(spikes))[:, None] < steps) / steps
    logits, rate = logits_and_rate(net, (spikes * shares[..., None, None, None]).sum(0), partial(counted, steps=steps))
    return F.cross_entropy(logits, labels, label_smoothing=0.1) + RATE_PENALTY * rate


def answers_and_rate(net: nn.Module, spikes: Tensor) -> tuple[Tensor, Tensor]:
    """With real spikes: the logits after each step, [T, N, classes], and the firing rate."""
    steps = len(spikes)
    outputs, rate = logits_and_rate(net, spikes.flatten(0, 1), partial(spiked, steps=steps))
    return running_mean(outputs, steps), rate


def spiking_loss(net: nn.Module, spikes: Tensor, labels: Tensor) -> Tensor:
    """Backpropagation through time, from every step's answer."""
    answers, rate = answers_and_rate(net, spikes)
    error = F.cross_entropy(answers.flatten(0, 1), labels.repeat(len(answers)), label_smoothing=0.1)
    return error + RATE_PENALTY * rate


def accuracy_per_step(net: nn.Module, encoder: DCTEncoder, split: Split) -> list[float]:
    """With real spikes."""
    net.eval()
    return accuracies(lambda images: answers_and_rate(net, encoder(images))[0], split, 10)


@dataclass(frozen=True)
class Stage:
    """After a short warm-up, its learning rate falls in a line from `peak` to `end` times that."""

    name: str
    augment: Callable[[Tensor], Tensor]
    peak: float
    end: float = 0
    on_spikes: bool = False

    def fit(
        self, run: Run, net: nn.Module, encoder: DCTEncoder, data: Split, watched: Split, epochs: int, batch_size: int
    ) -> None:
        """Train, or go on from the stage's checkpoint."""
        compiled = torch.compile(spiking_loss if self.on_spikes else counting_loss, dynamic=False)
        with muon(net) as optimizers:
            run.fit(
                self.name,
                net,
                data,
                optimizers,
                epochs=epochs,
                batch_size=batch_size // encoder.num_steps if self.on_spikes else batch_size,
                rate=lambda epoch: self.peak * min(0.05 + 3 * epoch, 1 - (1 - self.end) * epoch / epochs),
                loss=lambda net, images, labels: compiled(net, encoder(images), labels),
                augment=self.augment,
                validate=lambda: accuracy_per_step(net, encoder, watched),
            )


CROPPED = Stage("cropped", lambda pixels: distort(small_crop(pixels)), peak=1, end=0.5)
DISTORTED = Stage("distorted", lambda pixels: distort(whole_crop(pixels)), peak=0.5)
SPIKING = Stage("spiking", whole_crop, peak=0.07, on_spikes=True)
