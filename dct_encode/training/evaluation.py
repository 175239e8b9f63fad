"""Accuracy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..network.readout import logits_in
from ..support.batches import Batches
from ..support.modules import mode
from .data import with_progress
from .labels import INVALID, class_indices, invalid_labels


@torch.no_grad()
def evaluate(net: nn.Module, batches: Batches, *, progress: bool = True) -> float:
    """The accuracy, from 0 to 1, of any module from images [N, ...] to logits on (images, labels) batches.

    There must be a logit for each class, and the labels must be class indices, [N] or [N, 1].

    Examples:
        >>> evaluate(nn.Identity(), [(torch.eye(4), torch.tensor([0, 1, 2, 0]))])
        0.75
    """
    return accuracies(net, lambda images: [logits_in(net(images))], batches, "evaluate", progress)[0]


def accuracies(
    net: nn.Module, answer: Callable[[Tensor], Sequence[Tensor]], batches: Batches, title: str, progress: bool
) -> list[float]:
    """The accuracy of each of the logits [N, classes] that `answer` gives for a batch, with `net` in eval mode."""
    correct: Any = 0
    unusable: Any = False
    invalid: Any = False
    count = 0
    with mode(net, training=False):
        for images, labels in with_progress(net, batches, title, progress):
            answers = answer(images)
            labels = class_indices(labels, answers[0])
            logits = torch.stack(list(answers))
            correct = correct + (logits.argmax(2) == labels).sum(1)
            count = count + len(labels)
            unusable = logits.isnan().any() | unusable
            invalid = (labels == INVALID).any() | invalid
    if invalid:
        raise invalid_labels(logits.shape[2], "not")
    if unusable:
        raise ValueError("The network's output holds NaN. Check its weights and input; its training may have diverged.")
    return [hits / count for hits in correct.tolist()]
