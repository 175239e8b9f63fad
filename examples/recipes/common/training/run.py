"""The library's training loop, on a `Split` in memory."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer

from dct_encode.torch_utils.tensors import upload
from dct_encode.training import loop, run

from ..data import Split, crop_and_flip, to_signed

Loss = Callable[[nn.Module, Tensor, Tensor], Tensor]


def cross_entropy(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    """The usual classification loss."""
    return F.cross_entropy(model(images), labels)


class Run(run.Run):
    """A seeded run that logs and checkpoints to a folder, resumes, and spreads over `torchrun` ranks."""

    def __init__(self, folder: Path, *arguments: Any) -> None:
        super().__init__(folder, *arguments)
        self.folder = folder
        torch.backends.cudnn.benchmark = True

    def fit(
        self,
        stage: str,
        model: nn.Module,
        data: Split,
        optimizers: Sequence[Optimizer],
        *,
        epochs: int,
        batch_size: int,
        rate: Callable[[float], float],
        loss: Loss = cross_entropy,
        scale: Callable[[Tensor], Tensor] = to_signed,
        augment: Callable[[Tensor], Tensor] = crop_and_flip,
        validate: Callable[[], object] | None = None,
    ) -> None:
        """Train `model`, or go on from the stage's checkpoint.

        `rate` maps the fractional epoch to a factor on each learning rate.
        `batch_size` counts the images of all ranks together.
        """
        per_epoch = len(data) // batch_size
        all_pixels = data.pixels.to(self.device)  # A GPU would otherwise wait for the CPU to augment.
        all_labels = data.labels.to(self.device)

        def load(indices: Tensor) -> tuple[Tensor, Tensor]:
            indices = upload(indices, self.device)
            return augment(all_pixels[indices]), all_labels[indices]

        loop.train(
            model,
            optimizers,
            self.shuffled(stage, len(data), batch_size, load),
            lambda pixels, labels: loss(model, scale(pixels), labels),
            epochs=epochs,
            rate=lambda epoch, batch: rate(epoch + batch / per_epoch),
            name=stage,
            run=self,
            validate=validate,
            progress=self.progress and sys.stderr.isatty(),
        )
        model.eval()
