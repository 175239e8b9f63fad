"""Check labels against a network's output, without reading a value off an accelerator."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..support.inputs import upload

Loss = Callable[[Tensor, Tensor], Tensor]
IGNORED = -100  # The label that torch's cross-entropy skips.
INVALID = -1
OTHER_TASKS = "For regression or a single logit, give finetune a loss=, and score the network's output yourself."


def check_logits(logits: Tensor) -> None:
    """Refuse an output from which no class can be picked."""
    if not isinstance(logits, Tensor):
        raise ValueError(f"Expected logits [N, classes], but got a {type(logits).__name__}. Return the logits alone.")
    if logits.ndim == 1 or logits.shape[1:] == (1,):
        raise ValueError(f"The network has one output, but picking a class takes one for each class. {OTHER_TASKS}")
    if logits.ndim != 2:
        raise ValueError(f"Expected logits [N, classes], but got {list(logits.shape)}. Average over the steps.")


def class_indices(labels: Tensor, logits: Tensor, may_ignore: bool = False) -> Tensor:
    """Labels [N] or [N, 1] as int64 [N] beside the logits [N, classes]. On an accelerator, bad ones are `INVALID`."""
    check_logits(logits)
    if labels.shape not in ((len(logits),), (len(logits), 1)):
        raise ValueError(
            f"Expected class indices [{len(logits)}] for logits {list(logits.shape)}, but got labels of shape "
            f"{list(labels.shape)}. For one-hot labels, pass labels.argmax(1). {OTHER_TASKS}"
        )
    labels = labels.flatten()
    indices = labels.long()
    classes = logits.shape[1]
    valid = (indices >= 0) & (indices < classes) | (indices == IGNORED) & may_ignore
    if labels.is_floating_point():
        valid &= indices == labels
    if not labels.is_cpu:
        return torch.where(valid, indices, INVALID).to(logits.device)
    if not valid.all():
        raise invalid_labels(classes, f"{labels[~valid][0].item():g}")
    return upload(indices, logits.device)


def invalid_labels(classes: int, found: str) -> ValueError:
    """The error for a label that is no class."""
    return ValueError(
        f"Labels must be class indices from 0 to {classes - 1}, as the network has {classes} outputs, but one is "
        f"{found}. {OTHER_TASKS}"
    )


def cross_entropy(logits: Tensor, indices: Tensor) -> Tensor:
    """NaN if an index is `INVALID`. torch's own would abort on a GPU, and give nonsense on MPS."""
    if indices.is_cpu:
        return F.cross_entropy(logits, indices)
    invalid = indices == INVALID
    return F.cross_entropy(logits, indices.masked_fill(invalid, IGNORED)).masked_fill(invalid.any(), math.nan)


def targets_for(loss: Loss | None, labels: Tensor, output: Tensor) -> Tensor:
    """The labels as the loss takes them; None stands for cross-entropy on class indices."""
    if loss is None:
        return class_indices(labels, output, may_ignore=True)
    if not isinstance(output, Tensor):
        return labels
    labels = upload(labels, output.device)
    one_each = labels.numel() == len(output)
    if loss in (F.cross_entropy, F.nll_loss) or isinstance(loss, nn.CrossEntropyLoss | nn.NLLLoss):
        if output.ndim <= 2:
            check_logits(output)
            labels = labels.flatten() if one_each else labels
        labels = labels if labels.is_floating_point() else labels.long()
    elif labels.numel() == output.numel() and one_each:  # [N] against [N, 1] would broadcast to [N, N].
        return labels.reshape(output.shape).to(torch.promote_types(output.dtype, torch.float32))
    return labels.to(torch.promote_types(output.dtype, torch.float32)) if labels.is_floating_point() else labels
