"""The demo's picture: what each encoder shows a network, and what that is worth."""

from __future__ import annotations

from pathlib import Path

import snntorch.spikegen
from matplotlib import pyplot as plt
from torch import Tensor

import dct_encode

COLOURS = ("#777777", "#b2182b")


def draw(image: Tensor, steps: int, tasks: list[str], results: dict[tuple[str, str], list], path: Path) -> None:
    """One image [3, H, W] as the mean of each encoder's spikes, beside the accuracies."""
    whitened = dct_encode.spikegen(image, steps, whiten=True).mean(0)
    panels = {
        "image": image,
        f"rate coding,\n{steps} steps": snntorch.spikegen.rate(image, steps).mean(0),
        f"whitened spikes,\n{steps} steps": (whitened + 1) / 2,
    }
    figure, axes = plt.subplots(1, 3 + len(tasks), figsize=(11, 2.5), layout="constrained")
    for axis, (title, panel) in zip(axes, panels.items(), strict=False):
        axis.imshow(panel.movedim(0, -1).numpy())
        axis.set(title=title, xticks=[], yticks=[])
    for column, (axis, task) in enumerate(zip(axes[3:], tasks, strict=True)):
        scores = [100 * cells[column][0] for cells in results.values()]
        axis.bar_label(axis.barh(range(len(scores)), scores, color=COLOURS * 2), fmt="%.1f", padding=-28, color="white")
        names = [encoder * (column == 0) for _, encoder in results]
        axis.set(title=task, xlabel="accuracy (%)", xlim=(0, 100), yticks=range(len(scores)), yticklabels=names)
        axis.invert_yaxis()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
