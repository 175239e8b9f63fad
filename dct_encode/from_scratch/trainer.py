"""What the stages of `fit` share: batches, augmentation, the learning rate and the held-out images."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..data.batches import BATCH_SIZE
from ..network.readout import logits_in
from ..support.inputs import upload
from ..support.modules import mode
from ..training import evaluate
from ..training.loop import Stage, train
from ..training.run import Batch, Run
from . import augmentation
from .choices import survives_mirroring
from .images import LabelledImages

MOST_VALIDATION_IMAGES = 2000


@dataclass
class Trainer:
    """One run's data. It mirrors images only once the held-out ones have shown that this keeps their class."""

    run: Run
    data: LabelledImages
    training: Tensor  # Indices into the data.
    validation: Tensor
    augments: bool
    epochs: int  # Of the whole run.
    mirrors: bool | None = None  # None until that is decided.
    recolours: bool = True
    epochs_done: int = 0

    def augmented(self, images: Tensor, trim: int = 0, distorts: bool = False) -> Tensor:
        """Random changes. The padding is a reflection, as whitening would make a black border a strong edge."""
        if not self.augments:
            return images
        images = augmentation.crop(images, min(images.shape[2:]) // (32 if trim else 10), trim)
        images = augmentation.mirror(images) if self.mirrors else images
        return augmentation.add_noise(augmentation.distort(images, self.recolours) if distorts else images)

    def batch(self, indices: Tensor) -> Batch:
        """On the device."""
        return self.data.images(indices, self.run.device), upload(self.data.labels[indices], self.run.device)

    def train(
        self,
        name: str,
        model: nn.Module,
        optimizers: Sequence[Optimizer],
        epochs: float,
        batch_size: int,
        rates: tuple[float, float],
        change: Callable[[Tensor], Tensor],
        loss: Callable[[Tensor, Tensor], Tensor],
        classifier: nn.Module | None,
    ) -> None:
        """After a short warm-up, the learning rate falls in a line from the first of `rates` to the second."""
        if not epochs:
            return
        passes = math.ceil(epochs)
        per_epoch = max(1, int(len(self.training) // batch_size * epochs / passes))
        warm_up = max(1, min(per_epoch / 3, passes * per_epoch / 10))

        def load(indices: Tensor) -> Batch:
            images, labels = self.batch(self.training[indices])
            return change(images), labels

        shuffled = self.run.shuffled(name, len(self.training), batch_size, load, per_epoch)

        def batches(epoch: int, first: int) -> Iterator[Batch]:
            if classifier and self.mirrors is None and self.epochs_done + epoch and not first:
                self._consider_mirroring(classifier, self.epochs_done + epoch)
            return shuffled(epoch, first)

        def rate(epoch: int, batch: int) -> float:
            step = epoch * per_epoch + batch
            return min(1, (step + 1) / warm_up) * (rates[0] + (rates[1] - rates[0]) * step / (passes * per_epoch))

        def validate() -> float:
            assert classifier
            return round(evaluate(classifier, map(self.batch, self.validation.split(BATCH_SIZE)), progress=False), 4)

        scored = validate if classifier and len(self.validation) else None
        stage = Stage(name, model, optimizers, passes, batches, per_epoch, loss, rate, scored)
        train(stage, self.run, self.run.progress)
        self.epochs_done += passes

    @torch.no_grad()
    def held_out_logits(self, classifier: nn.Module, mirrored: bool = False) -> Batch:
        """With their labels, on the CPU."""
        indices = self.validation[:: math.ceil(len(self.validation) / MOST_VALIDATION_IMAGES)]
        with mode(classifier, training=False):
            batches = (self.batch(part)[0] for part in indices.split(BATCH_SIZE))
            logits = [logits_in(classifier(images.flip(-1) if mirrored else images)) for images in batches]
        return torch.cat(logits).float().cpu(), self.data.labels[indices]

    def logged(self, choice: str) -> Any:
        """What this run chose before it was stopped, or None."""
        return next((line[choice] for line in self.run.metrics() if choice in line), None)

    def agreed(self, verdict: bool) -> bool:
        """The first rank's. The others' batch norms differ a little, and could tip theirs."""
        return bool(self.run.sum_over_ranks(int(verdict and self.run.rank == 0)))

    def _consider_mirroring(self, classifier: nn.Module, epochs_done: int) -> None:
        logits, labels = self.held_out_logits(classifier)
        mirrored, _ = self.held_out_logits(classifier, mirrored=True)
        verdict = survives_mirroring(logits, mirrored, labels, is_late=3 * epochs_done >= self.epochs)
        if self.agreed(verdict is not None):
            self.mirrors = self.agreed(bool(verdict))
            plain, flipped = (round(float((each.argmax(1) == labels).float().mean()), 4) for each in (logits, mirrored))
            self.run.log(mirror=self.mirrors, after_epochs=epochs_done, plain=plain, mirrored=flipped)
