"""Surrogate-gradient fine-tuning."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

import torch
import torch.nn.functional as F
from torch import nn

from ..network.module import SpikingNetwork, require_network
from ..support.batches import Batches, device_of
from ..support.checks import one_of, whole_number
from ..support.modules import mode
from .labels import Loss, targets_for
from .loop import with_progress

PAPER_WEIGHT_DECAY = 5e-4
PAPER_HALVING_EPOCHS = 5


def finetune(
    net: nn.Module,
    batches: Batches,
    epochs: int = 1,
    *,
    lr: float = 1e-4,
    loss: Loss | None = None,
    schedule: Literal["cosine", "paper"] = "cosine",
    checkpoint_steps: int | None = None,
    progress: bool = True,
) -> list[float]:
    """Train the network in place with Adam, and return each epoch's mean loss.

    Args:
        net: Any module from images [N, ...] to logits [N, classes] that keeps no state between calls.
        batches: (images, labels) pairs that can be read once per epoch, such as a DataLoader. A Dataset is
            shuffled into batches of 32.
        epochs: The number of passes.
        lr: The first epoch's learning rate.
        loss: Gives a batch's mean loss from the output and the labels, as `F.mse_loss` does. By default
            cross-entropy on class indices.
        schedule: "cosine" lowers it from epoch to epoch. "paper" halves it every 5 epochs, with
            weight decay 5e-4.
        checkpoint_steps: Save memory by recomputing this many steps at a time; see `SpikingNetwork`.
        progress: Show a progress bar.

    Example:
        >>> images, labels = torch.rand(32, 16), torch.randint(2, (32,))
        >>> net = dct_encode.convert(nn.Sequential(nn.Linear(16, 8), nn.ReLU(), nn.Linear(8, 2)), images)
        >>> len(finetune(net, [(images, labels)], epochs=3))
        3
    """
    one_of("schedule", schedule, ("cosine", "paper"))
    if whole_number("epochs", epochs) > 1 and isinstance(batches, Iterator):
        raise ValueError("A generator can be read only once. For several epochs, pass a list or a DataLoader.")
    optimizer = torch.optim.Adam(net.parameters(), lr, weight_decay=PAPER_WEIGHT_DECAY if schedule == "paper" else 0)
    losses = []
    torch.clear_autocast_cache()  # Weights that were cast under no_grad would get no gradient.
    with mode(net, training=True), _checkpointing(net, checkpoint_steps), torch.enable_grad():
        for epoch in range(epochs):
            cosine = (1 + math.cos(math.pi * epoch / epochs)) / 2
            optimizer.param_groups[0]["lr"] = lr * (
                0.5 ** (epoch // PAPER_HALVING_EPOCHS) if schedule == "paper" else cosine
            )
            total, count = torch.zeros((), device=device_of(net)), 0
            for images, labels in with_progress(net, batches, f"epoch {epoch + 1}/{epochs}", progress, shuffle=True):
                optimizer.zero_grad()
                output = net(images)
                value = (loss or F.cross_entropy)(output, targets_for(loss, labels, output))
                value.backward()
                optimizer.step()
                torch.clear_autocast_cache()  # Or a surrounding autocast would go on using the old weights.
                total, count = total + value.detach() * len(labels), count + len(labels)
            losses.append(float(total) / count)
    optimizer.zero_grad()
    return losses


@contextmanager
def _checkpointing(net: nn.Module, steps: int | None) -> Iterator[None]:
    if steps is None:
        yield
        return
    require_network(net, "checkpoint_steps")
    assert isinstance(net, SpikingNetwork)
    before, net.checkpoint_steps = net.checkpoint_steps, steps
    try:
        yield
    finally:
        net.checkpoint_steps = before
