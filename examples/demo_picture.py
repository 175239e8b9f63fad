"""The demo's picture: what each encoder shows a network, and the accuracy on it."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import snntorch.spikegen
from matplotlib import pyplot as plt
from torch import Tensor

import dct_encode

COLOURS = ("#777777", "#b2182b")


class Score(NamedTuple):
    """One network on one task."""

    accuracy: float
    spikes: float


def draw(images: list[Tensor], steps: int, results: dict[tuple[str, str], dict[str, Score]], path: Path) -> None:
    """Each image [3, H, W] beside the mean of each encoder's spikes, and under them the accuracies."""
    figure = plt.figure(figsize=(10, 3.9), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    for axes, image in zip(top.subplots(1, 3 * len(images)).reshape(-1, 3), images, strict=True):
        panels = {
            "image": image,
            "rate coding": snntorch.spikegen.rate(image, steps).mean(0),
            'whiten="auto"': (dct_encode.spikegen(image, steps, whiten="auto", layout="CHW").mean(0) + 1) / 2,
        }
        for axis, (title, panel) in zip(axes, panels.items(), strict=True):
            axis.imshow(panel.movedim(0, -1).numpy())
            axis.set(title=title, xticks=[], yticks=[])
    tasks = list(next(iter(results.values())))
    for column, (axis, task) in enumerate(zip(bottom.subplots(1, len(tasks)), tasks, strict=True)):
        scores = [100 * each[task].accuracy for each in results.values()]
        axis.bar_label(axis.barh(range(len(scores)), scores, color=COLOURS * 2), fmt="%.1f", padding=-28, color="white")
        names = [encoder * (column == 0) for _, encoder in results]
        axis.set(title=task, xlim=(0, 100), yticks=range(len(scores)), yticklabels=names)
        axis.set_xlabel(f"accuracy after {steps} steps (%)")
        axis.invert_yaxis()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
