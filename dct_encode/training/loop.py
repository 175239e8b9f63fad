"""What every pass over data shares."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor, nn
from tqdm.auto import tqdm

from ..support.batches import Batches, count_batches, device_of, labelled


def with_progress(
    net: nn.Module, batches: Batches, title: str, progress: bool, shuffle: bool = False
) -> Iterator[tuple[Tensor, Tensor]]:
    """Labelled batches with the images on the network's device, behind a progress bar."""
    total = count_batches(batches) if progress else None
    read = labelled(batches, device_of(net), shuffle)
    yield from tqdm(read, title, total, unit="batch", disable=not progress, leave=False)
