"""Accuracies that take too long to lose: measured in parts, by all ranks, and resumed like training."""

from __future__ import annotations

import re
import sys
import zlib
from collections.abc import Callable

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..data import Batch, Split
from ..training import Run

PART_IMAGES = 100  # About so many to a rank between checkpoints.


def scores(
    run: Run,
    stage: str,
    model: nn.Module,
    images: Split,
    score: Callable[[list[Batch]], list[float]],
    *,
    batch_size: int,
    scale: Callable[[Tensor], Tensor],
) -> list[float]:
    """The accuracies that `score` gives for batches, over all `images`.

    Counts that an earlier attempt left are taken up only if they are of this `model` and these images.
    """
    name = "measured-" + re.sub(r"\W+", "-", stage)
    checksum = run.sum_over_ranks(_checksum(model, images) if run.rank == 0 else 0)
    state = run.restore(name)
    if state is None or state["checksum"] != checksum:
        state = {"checksum": checksum, "images": 0, "correct": torch.tensor(0)}

    # Whole batches, since the paper's encoder may take its thresholds from each.
    part_size = run.ranks * batch_size * max(1, PART_IMAGES // batch_size)
    shows_progress = run.progress and sys.stderr.isatty()
    with tqdm(desc=stage, initial=state["images"], total=len(images), unit="image", disable=not shows_progress) as bar:
        for start in range(state["images"], len(images), part_size):
            part = images[start : start + part_size]
            share = part[run.rank :: run.ranks]
            some = share or part[:1]
            accuracies = score(Split(some.pixels.to(run.device), some.labels).batches(batch_size, scale))
            correct = [run.sum_over_ranks(round(accuracy * len(share))) for accuracy in accuracies]
            state["correct"] = state["correct"] + torch.tensor(correct)
            state["images"] += len(part)
            run.checkpoint(name, state)
            bar.update(len(part))
    return [count / len(images) for count in state["correct"].tolist()]


def _checksum(model: nn.Module, images: Split) -> int:
    checksum = 0
    for values in (*model.parameters(), *model.buffers(), images.pixels, images.labels):
        checksum = zlib.crc32(values.detach().cpu().flatten().contiguous().view(torch.uint8).numpy(), checksum)
    return checksum
