"""Accuracy, and labels as a loss takes them. Neither reads a value off an accelerator for each batch."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..data.batches import Batches, count_batches, labelled, with_labels
from ..network.module import SpikingNetwork, reader_for
from ..network.readout import logits_in
from ..torch_utils.modules import mode
from ..torch_utils.tensors import upload
from .own_modules import OwnModule, as_classifier


@torch.no_grad()
def evaluate(
    net: nn.Module, batches: Batches, *, encoder: Any = None, output: int | str | None = None, progress: bool = True
) -> float:
    """The accuracy, from 0 to 1, of any module on (inputs, labels) batches.

    A spiking module is reset around each batch, and its output is averaged over the steps.

    Args:
        net: An ANN, a `SpikingNetwork` or your own spiking module. It must give a logit for each class.
        batches: The labels are class indices, [N] or [N, 1]. Where the data and the network both have class names,
            those decide.
        encoder: Makes the steps [T, N, ...] from each batch: one of this library's, or any function such as
            `functools.partial(spikegen.rate, num_steps=8)`. The module may then have any form that `from_native` takes.
        output: The index or key of the output to take, where the module returns several. By default it is the first.
        progress: Show a progress bar.

    Examples:
        >>> evaluate(nn.Identity(), [(torch.eye(4), torch.tensor([0, 1, 2, 0]))])
        0.75
    """
    net = as_classifier(net, encoder, output)
    return accuracies(net, lambda images: [logits_in(net(images))], batches, "evaluate", progress)[0]


def batches_for(net: nn.Module, batches: Batches, shuffle: bool = False) -> Iterator[tuple[Tensor, Tensor]]:
    """Labelled batches as the network takes them."""
    return labelled(batches, reader_for(net), net.classes if isinstance(net, SpikingNetwork) else None, shuffle)


def with_progress(net: nn.Module, batches: Batches, title: str, progress: bool) -> Iterator[tuple[Tensor, Tensor]]:
    """The same, behind a progress bar."""
    batches = with_labels(batches)
    total = count_batches(batches) if progress else None
    yield from tqdm(batches_for(net, batches), title, total, unit="batch", disable=not progress, leave=False)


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
    if isinstance(net, OwnModule):
        net.require_output()
    if invalid:
        raise invalid_labels(logits.shape[2], "not")
    if unusable:
        raise ValueError("The network's output holds NaN. Check its weights and input; its training may have diverged.")
    return [hits / count for hits in correct.tolist()]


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
