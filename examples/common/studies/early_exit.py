"""What a rule for early exit costs and saves."""

from __future__ import annotations

from typing import Any

import torch
from tqdm.auto import tqdm

from dct_encode import SpikingNetwork, analysis

from ..data import Split


def accuracy_and_steps(net: SpikingNetwork, split: Split, **rule: Any) -> tuple[float, float]:
    """The accuracy, and the mean number of steps that an image ran. `rule` goes to `analysis.early_exit`."""
    results = [analysis.early_exit(net, images, **rule) for images, _ in tqdm(split.batches(50), leave=False)]
    logits, steps = map(torch.cat, zip(*results, strict=True))
    return int((logits.argmax(1) == split.labels).sum()) / len(split), int(steps.sum()) / len(split)
