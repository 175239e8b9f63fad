"""What `fit` cannot know beforehand, and lets the held-out images decide."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..data.statistics import SIGNIFICANT_Z, lead

SIGNIFICANCE = 1e-3
MIN_ERRORS_SAVED = 1 / 4  # Two short runs differ by less than this share through chance alone.


def differ_in_brightness(images: Tensor, labels: Tensor) -> bool:
    """Whether the classes differ beyond chance in what "auto" removes: some channel's mean or contrast."""
    features = torch.cat(torch.std_mean(images.double(), (2, 3), correction=0), 1)
    features = features - features.mean(0)
    classes, labels, counts = labels.unique(return_inverse=True, return_counts=True)
    between = ((F.one_hot(labels).T.double() @ features).square() / counts[:, None]).sum(0)
    # With shuffled labels, this would be chi-squared with one degree of freedom for each class but one.
    statistic = len(images) * between / features.square().sum(0).clamp(min=1e-30)
    chance = torch.special.gammaincc(statistic.new_tensor((len(classes) - 1) / 2), statistic.amax() / 2)
    return bool(chance * features.shape[1] < SIGNIFICANCE)


def prefers_fixed_gains(auto: Tensor, fixed: Tensor) -> bool:
    """From which held-out images a short run got right on each whitening. A tie goes to the robust "auto"."""
    return lead(fixed, auto) > SIGNIFICANT_Z and bool((~fixed).sum() < (1 - MIN_ERRORS_SAVED) * (~auto).sum())


def survives_mirroring(logits: Tensor, mirrored: Tensor, labels: Tensor, is_late: bool) -> bool | None:
    """From the held-out logits of a network that has never seen a mirrored image. None if it is too early to say.

    Two classes that it still mixes up might be each other's mirror images. So it must tell every two apart or, late in
    the run, most.
    """
    loss = lead(logits.argmax(1) == labels, mirrored.argmax(1) == labels)
    if loss > SIGNIFICANT_Z:
        return False
    separations = _separations(logits, labels)
    if loss > 1 or not len(separations):
        return None
    # Pairs share their images, so together they are as sure as half as many independent ones as there are classes.
    overall = separations.mean() * (len(labels.unique()) / 2) ** 0.5
    return True if (overall if is_late else separations.min()) > SIGNIFICANT_Z else None


def _separations(logits: Tensor, labels: Tensor) -> Tensor:
    """For each two classes: by how many standard errors their logits tell them apart better than a coin does."""
    classes, labels, counts = labels.unique(return_inverse=True, return_counts=True)
    logits = logits[:, classes]
    is_ahead = logits.gather(1, labels[:, None]) > logits
    recall = F.one_hot(labels).T.float() @ is_ahead.float() / counts[:, None]
    error = (1 / counts[:, None] + 1 / counts).sqrt() / 2
    return ((recall + recall.T - 1) / error)[torch.ones_like(recall, dtype=torch.bool).triu(1)]
