"""The paper's method on a narrow VGG5, which every study shares: an ANN, percentile thresholds, fine-tuning."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import dct_encode
from dct_encode import DCTEncoder, SpikingNetwork, analysis, models

from ..data import Split, shift, to_signed
from ..networks.counting_vgg import CountingVGG, smoothed_loss
from ..paper.balancing import with_neurons
from ..training import Run, bfloat16_where_fast, falling, relative_adam
from .rival_encoders import signed_rate

MANY_STEPS = 2**20  # So many steps that a counted activation is a clipped ReLU.
ANN_LR = 0.03
ANN_BATCH_SIZE = 128
SNN_BATCH_SIZE = 16
CALIBRATION_IMAGES = 128


class View(NamedTuple):
    """What an ANN is trained on, from images in [-1, 1]. Contenders with the same name share their ANN."""

    name: str
    of: Callable[[Tensor], Tensor]

    def __call__(self, pixels: Tensor) -> Tensor:
        return self.of(to_signed(pixels)).contiguous(memory_format=torch.channels_last)


class Poisson(nn.Module):
    """Signed Bernoulli spikes of a view."""

    def __init__(self, num_steps: int, view: View) -> None:
        super().__init__()
        self.num_steps = num_steps
        self.view = view

    def forward(self, images: Tensor) -> Tensor:
        return signed_rate(self.view.of(images), self.num_steps)


@dataclass
class Task:
    """One seed's networks. Each is trained once, and comes back from the run's checkpoint after that."""

    train: Split
    test: Split
    run: Run
    snn_lr: float
    compile: bool
    width: float
    ann_epochs: int
    tuning_images: int
    _results: dict[str, dict[str, float]] = field(default_factory=dict)

    @property
    def images(self) -> Tensor:
        """To calibrate on."""
        return to_signed(self.train.sample(CALIBRATION_IMAGES).pixels.to(self.run.device))

    def ann(self, view: View) -> CountingVGG:
        """The trained ANN."""
        _, channels, _, side = view(self.train.pixels[:1]).shape
        self.run.reseed("weights")
        vgg = models.vgg(5, int(self.train.labels.max()) + 1, width=self.width, in_channels=channels, input_size=side)
        ann = CountingVGG(vgg, MANY_STEPS).to(self.run.device)
        self.run.fit(
            f"ann-{view.name}",
            ann,
            self.train,
            ann.optimizers(ANN_LR),
            epochs=self.ann_epochs,
            batch_size=min(ANN_BATCH_SIZE, len(self.train)),
            rate=partial(falling, epochs=self.ann_epochs),
            loss=smoothed_loss(self.compile),
            scale=view,
            augment=shift,
        )
        return ann

    def snn(self, name: str, view: View, encoder: DCTEncoder) -> SpikingNetwork:
        """The ANN's weights on the paper's neurons, balanced at the 99.9th percentile and fine-tuned on the labels."""
        ann = self.ann(view)
        tuning = self.train.sample(self.tuning_images)
        net = with_neurons(ann, encoder)
        self.run.reseed("balance")
        dct_encode.balance_thresholds(net, self.images, progress=False)
        with torch.no_grad():  # Balancing rescales the logits, which so short a fine-tuning could not undo.
            if spread := net(self.images).std():
                net.layers[-1].weight *= ann(view.of(self.images)).std() / spread
        self.run.fit(
            f"snn-{name}-{self.snn_lr:g}",
            net,
            tuning,
            [relative_adam(net, self.snn_lr)],
            epochs=1,
            batch_size=min(SNN_BATCH_SIZE, len(tuning)),
            rate=partial(falling, epochs=1),
            loss=_cross_entropy,
            augment=shift,
        )
        return net

    def ann_result(self, view: View) -> dict[str, float]:
        """The test accuracy in percent."""
        accuracy = dct_encode.evaluate(self.ann(view), self.test.batches(100, view), progress=False)
        return {"accuracy": 100 * accuracy, "input": 0, "hidden": 0}

    def snn_result(self, name: str, view: View, encoder: DCTEncoder) -> dict[str, float]:
        """`measure` for the network that `snn` trains. Studies share some contenders, which are measured once."""
        if name not in self._results:
            self._results[name] = self.measure(self.snn(name, view, encoder))
        return self._results[name]

    def measure(self, net: SpikingNetwork) -> dict[str, float]:
        """The test accuracy in percent, and the input and hidden spikes of an image."""
        self.run.reseed("measure")
        batches = self.test.batches(SNN_BATCH_SIZE)
        return {
            "accuracy": 100 * dct_encode.evaluate(net, batches, progress=False),
            "input": int(net.encoder(batches[0][0].to(self.run.device)).count_nonzero()) / len(batches[0][0]),
            "hidden": analysis.energy(net, batches[:1], progress=False).spikes or 0,
        }


def _cross_entropy(net: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    with bfloat16_where_fast(images.device):
        return F.cross_entropy(net(images).float(), labels, label_smoothing=0.1)
