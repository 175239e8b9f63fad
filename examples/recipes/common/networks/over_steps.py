"""Answers after every step, for the networks that train on spikes."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..data import Split


def running_mean(outputs: Tensor, steps: int) -> Tensor:
    """Outputs [steps * N, classes] -> the logits after each step, [steps, N, classes]."""
    totals = outputs.unflatten(0, (steps, -1)).cumsum(0)
    return totals / torch.arange(1, steps + 1, device=outputs.device)[:, None, None]


@torch.no_grad()
def accuracies(answers: Callable[[Tensor], Tensor], split: Split, batch_size: int) -> list[float]:
    """After each step, for a function from images to logits [steps, N, classes]."""
    guesses = torch.cat([answers(images).argmax(2) for images, _ in split.batches(batch_size)], 1)
    return (guesses.cpu() == split.labels).double().mean(1).tolist()
