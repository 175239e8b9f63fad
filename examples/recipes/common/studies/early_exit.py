"""What a rule for early exit costs and saves."""

from __future__ import annotations

from typing import Any

import torch
from tqdm.auto import tqdm

from dct_encode import SpikingNetwork, analysis

from ..data import Split


def accuracy_and_steps(net: SpikingNetwork, split: Split, **rule: Any) -> tuple[float, float]:
    """The accuracy, and the mean number of steps that an image ran. `rule` goes to `analysis.early_exit`."""
    device = next(net.parameters()).device
    batches = tqdm(split.batches(50), leave=False)
    results = [analysis.early_exit(net, images.to(device), **rule) for images, _ in batches]
    logits, steps = (torch.cat(column).cpu() for column in zip(*results, strict=True))
    return int((logits.argmax(1) == split.labels).sum()) / len(split), int(steps.sum()) / len(split)
