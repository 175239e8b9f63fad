"""Accuracy."""

from __future__ import annotations

import torch
from torch import nn

from ..support.batches import Batches, device_of
from .loop import mode, with_progress


@torch.no_grad()
def evaluate(net: nn.Module, batches: Batches, *, progress: bool = True) -> float:
    """The accuracy, from 0 to 1, of any module from images [N, ...] to logits on (images, labels) batches.

    Example:
        >>> evaluate(nn.Identity(), [(torch.eye(4), torch.tensor([0, 1, 2, 0]))])
        0.75
    """
    correct, count = torch.zeros((), dtype=torch.long, device=device_of(net)), 0
    with mode(net, training=False):
        for images, labels in with_progress(net, batches, "evaluate", progress):
            logits = net(images)
            if logits.ndim != 2:
                raise ValueError(f"Expected logits [N, classes], but got {list(logits.shape)}. Average over the steps.")
            correct, count = correct + (logits.argmax(1) == labels).sum(), count + len(labels)
    return int(correct) / count
