"""Accuracy."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..data.batches import Batches, count_batches, labelled, with_labels
from ..network.inputs import reader_for
from ..network.module import SpikingNetwork
from ..network.readout import logits_in
from ..neuron.foreign import reset_all
from ..support.modules import mode
from .labels import INVALID, class_indices, invalid_labels


@torch.no_grad()
def evaluate(net: nn.Module, batches: Batches, *, progress: bool = True) -> float:
    """The accuracy, from 0 to 1, of any module from images [N, ...] to logits on (images, labels) batches.

    There must be a logit for each class, and the labels must be class indices, [N] or [N, 1]. Where the data
    and the network both have class names, those decide. A framework's layers are reset around each batch,
    and behind an adapter's single-step encoder they are called once for each step.

    Examples:
        >>> evaluate(nn.Identity(), [(torch.eye(4), torch.tensor([0, 1, 2, 0]))])
        0.75
    """
    return accuracies(net, lambda images: [logits_in(call_from_rest(net, images))], batches, "evaluate", progress)[0]


def call_from_rest(net: nn.Module, images: Tensor) -> Any:
    """The network's output for all steps, with no state from before and none left behind."""
    if isinstance(net, SpikingNetwork):
        return net(images)
    reset_all(net)
    outputs = [net(images)]
    # An adapter's encoder layer knows that a call is one step, and how many there are.
    layers: list[Any] = list(net.modules())
    steps = [layer.encoder.num_steps for layer in layers if getattr(layer, "steps_given", 0) == 1]
    outputs += [net(images) for _ in range(max(steps, default=1) - 1)]
    reset_all(net)
    if len(outputs) == 1 or not isinstance(outputs[0], Tensor):
        return outputs[0]
    has_summed = any(type(layer).__name__ == "Accumulator" for layer in layers)
    return (outputs[-1] if has_summed else sum(outputs)) / len(outputs)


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
    if invalid:
        raise invalid_labels(logits.shape[2], "not")
    if unusable:
        raise ValueError("The network's output holds NaN. Check its weights and input; its training may have diverged.")
    return [hits / count for hits in correct.tolist()]
