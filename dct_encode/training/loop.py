"""The one training loop."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR
from tqdm.auto import tqdm

from ..support.modules import device_of, mode
from .divergence import DivergenceGuard
from .run import Batch, Run


@dataclass(frozen=True)
class Stage:
    """Some epochs with one model, loss and set of optimisers."""

    name: str
    model: nn.Module
    optimizers: Sequence[Optimizer]
    epochs: int
    batches: Callable[[int, int], Iterable[Batch]]  # Those of an epoch, from the given one on.
    batches_per_epoch: int | None  # A stage with checkpoints must know it.
    loss: Callable[[Tensor, Tensor], Tensor]  # The mean for a batch's images and labels.
    rate: Callable[[int, int], float]  # The factor on the learning rates, by epoch and batch.
    validate: Callable[[], object] | None = None  # Gives a score to log after each epoch.


@dataclass
class _Place:
    """How far a stage has got, and the loss of its present epoch so far."""

    loss_sum: Tensor
    images: int = 0
    epoch: int = 0
    batch: int = 0


def train(stage: Stage, run: Run | None = None, progress: bool = True) -> list[float]:
    """Train in place, and return each epoch's mean loss. With a `run`, resume, log and work with its other ranks."""
    place = _restore(stage, run)
    score: nn.Module = _Scored(stage)
    if run and run.ranks > 1:
        score = DistributedDataParallel(score)
    guard = DivergenceGuard(stage.model)
    losses = []
    torch.clear_autocast_cache()  # Weights that were cast under no_grad would get no gradient.
    while place.epoch < stage.epochs:
        with mode(stage.model, training=True), torch.enable_grad():
            _train_epoch(stage, run, place, score, guard, progress)
        guard.after_epoch(place.epoch + 1)
        losses.append(float(place.loss_sum) / place.images)
        place = _Place(torch.zeros_like(place.loss_sum), epoch=place.epoch + 1)
        if run:
            scores = {"validation": stage.validate()} if stage.validate else {}
            run.log(stage=stage.name, epoch=place.epoch, loss=round(losses[-1], 5), **scores)
            _checkpoint(stage, run, place)
    for optimizer in stage.optimizers:
        optimizer.zero_grad()
    return losses


def _train_epoch(
    stage: Stage, run: Run | None, place: _Place, score: nn.Module, guard: DivergenceGuard, progress: bool
) -> None:
    first = place.batch
    schedulers = [LambdaLR(each, lambda done: stage.rate(place.epoch, first + done)) for each in stage.optimizers]
    title = f"{stage.name} {place.epoch + 1}/{stage.epochs}"
    batches = stage.batches(place.epoch, first)
    bar = tqdm(batches, title, stage.batches_per_epoch, initial=first, unit="batch", disable=not progress, leave=False)
    saved_at = time.monotonic()
    for images, labels in bar:
        place.batch += 1
        stage.model.zero_grad()
        loss = score(images, labels)
        loss.backward()
        guard.before_step(loss, f"batch {place.batch} of epoch {place.epoch + 1}")
        for optimizer, scheduler in zip(stage.optimizers, schedulers, strict=True):
            optimizer.step()
            scheduler.step()
        torch.clear_autocast_cache()  # Or a surrounding autocast would go on using the old weights.
        place.loss_sum = place.loss_sum + loss.detach() * len(labels)
        place.images += len(labels)
        is_due = run and time.monotonic() - saved_at > run.checkpoint_seconds
        if run and is_due and place.batch != stage.batches_per_epoch and guard.is_healthy():
            _checkpoint(stage, run, place)
            saved_at = time.monotonic()


class _Scored(nn.Module):
    """The loss as a module's `forward`, since only that makes the ranks share their gradients."""

    def __init__(self, stage: Stage) -> None:
        super().__init__()
        self.model = stage.model
        self.loss = stage.loss

    def forward(self, images: Tensor, labels: Tensor) -> Tensor:
        return self.loss(images, labels)


def _checkpoint(stage: Stage, run: Run, place: _Place) -> None:
    assert stage.batches_per_epoch
    state = {
        "model": stage.model.state_dict(),
        "optimizers": [each.state_dict() for each in stage.optimizers],
        "step": place.epoch * stage.batches_per_epoch + place.batch,
        "loss_sum": place.loss_sum,
        "images": place.images,
    }
    run.checkpoint(stage.name, state)


def _restore(stage: Stage, run: Run | None) -> _Place:
    place = _Place(torch.zeros((), device=device_of(stage.model)))
    state: Any = run.restore(stage.name) if run else None
    if state is None:
        return place
    assert stage.batches_per_epoch
    stage.model.load_state_dict(state["model"])
    for optimizer, saved in zip(stage.optimizers, state["optimizers"], strict=True):
        peaks = [group["lr"] for group in optimizer.param_groups]
        optimizer.load_state_dict(saved)
        for group, peak in zip(optimizer.param_groups, peaks, strict=True):
            group["initial_lr"] = peak  # The examples' checkpoints up to 0.2.0 lack it, and the count of images.
    place.epoch, place.batch = divmod(state["step"], stage.batches_per_epoch)
    if "images" in state:
        place.loss_sum += state["loss_sum"]
        place.images = state["images"]
    return place
