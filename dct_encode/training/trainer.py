"""What the stages of `fit` share: batches and their augmentation, the learning rate and the held-out images."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer

from ..data.batches import BATCH_SIZE
from ..network.readout import logits_in
from ..torch_utils.modules import mode
from ..torch_utils.tensors import upload
from .choices import survives_mirroring
from .evaluation import evaluate
from .images import LabelledImages
from .loop import train
from .run import Batch, Epoch, Run

MAX_VALIDATION_IMAGES = 2000
NOISY_SHARE = 0.25
MAX_NOISE = 0.06  # The deviation, as a share of the range: 15 grey levels.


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
        images = crop(images, min(images.shape[2:]) // (32 if trim else 10), trim)
        images = mirror(images) if self.mirrors else images
        return add_noise(distort(images, self.recolours) if distorts else images)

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

        def batches(epoch: int, first: int) -> Iterable[Batch]:
            if classifier and self.mirrors is None and self.epochs_done + epoch and not first:
                self._consider_mirroring(classifier, self.epochs_done + epoch)
            return shuffled.read(epoch, first)

        def rate(epoch: int, batch: int) -> float:
            step = epoch * per_epoch + batch
            return min(1, (step + 1) / warm_up) * (rates[0] + (rates[1] - rates[0]) * step / (passes * per_epoch))

        def validate() -> float:
            assert classifier
            size = BATCH_SIZE if self.run.device.type == "cpu" else batch_size
            return round(evaluate(classifier, map(self.batch, self.validation.split(size)), progress=False), 4)

        train(
            model,
            optimizers,
            Epoch(batches, per_epoch),
            loss,
            epochs=passes,
            rate=rate,
            name=name,
            run=self.run,
            validate=validate if classifier and len(self.validation) else None,
            progress=self.run.progress,
        )
        self.epochs_done += passes

    @torch.no_grad()
    def held_out_logits(self, classifier: nn.Module, mirrored: bool = False) -> Batch:
        """With their labels, on the CPU."""
        indices = self.validation[:: math.ceil(len(self.validation) / MAX_VALIDATION_IMAGES)]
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


def crop(images: Tensor, padding: int, trim: int = 0, mode: str = "reflect") -> Tensor:
    """Pad each side, and cut out a window that is `trim` pixels smaller than the image."""
    count, _, height, width = images.shape
    top, left = torch.randint(2 * padding + trim + 1, (2, count), device=images.device)
    windows = F.pad(images, [padding] * 4, mode).unfold(2, height - trim, 1).unfold(3, width - trim, 1)
    return windows[torch.arange(count, device=images.device), :, top, left]


def mirror(images: Tensor) -> Tensor:
    """Swap left and right in half of them."""
    return torch.where(_chance(images, 0.5), images.flip(-1), images)


def distort(images: Tensor, recolours: bool = True) -> Tensor:
    """Zoom, turn and shear half of them, blank a square in half, and maybe change the contrast and colour of all."""
    count, channels, height, width = images.shape
    low, high = torch.aminmax(images)
    middle = (low + high) / 2

    def up_to(most: float, *shape: int) -> Tensor:
        return (torch.rand(count, *shape, device=images.device) * 2 - 1) * most

    warp = torch.eye(2, 3, device=images.device) * (1 + up_to(0.15, 1, 1)) + F.pad(up_to(0.15, 2, 2), (0, 1))
    grid = F.affine_grid(warp, list(images.shape), align_corners=False)
    x = images - middle
    x = torch.where(_chance(x, 0.5), F.grid_sample(x, grid, "bicubic", "reflection", align_corners=False), x)
    rows, columns = (
        (torch.linspace(-1, 1, side, device=x.device) - up_to(1, 1)).abs() < 0.35 for side in (height, width)
    )
    x = x.masked_fill((rows[:, :, None] & columns[:, None])[:, None] & _chance(x, 0.5), 0)
    if recolours:
        x = x * (1 + up_to(0.25, 1, 1, 1)) + (up_to(0.1, 1, 1, 1) + up_to(0.03, channels, 1, 1)) * (high - low)
    return (x + middle).clamp(low, high)


def add_noise(images: Tensor) -> Tensor:
    """Give some of them Gaussian noise, each of another strength."""
    low, high = torch.aminmax(images)
    strength = MAX_NOISE * torch.rand_like(images[:, :1, :1, :1]) * _chance(images, NOISY_SHARE)
    return (images + torch.randn_like(images) * strength * (high - low)).clamp(low, high)


def _chance(images: Tensor, probability: float) -> Tensor:
    return torch.rand(len(images), 1, 1, 1, device=images.device) < probability
