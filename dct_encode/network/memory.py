"""Keep memory in proportion to the input: split a batch if that changes nothing, and refuse one that cannot fit."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..layers.kind import is_known
from ..neuron import SpikingLayer
from ..support import checks
from ..support.modules import is_watched
from . import graph
from .graph import Node

PART_VALUES = 2**23  # In the widest layer, over all steps.
MOST_SAVED = 8  # No layer saves more than this many copies of its output for the backward pass.


class Footprint(NamedTuple):
    """The values of one image in one step."""

    widest: int
    total: int


_footprints: weakref.WeakKeyDictionary[nn.Module, tuple[Any, Footprint]] = weakref.WeakKeyDictionary()


def footprint(net: nn.Module, nodes: Sequence[Node], key: Any, example: Callable[[], Tensor]) -> Footprint:
    """For spikes like `example()`. It is remembered under `key`, as it only ever decides how to split."""
    known_key, found = _footprints.get(net, (None, Footprint(1, 1)))
    if known_key != (key, len(nodes)):
        sizes = [shape[1:].numel() for shape in graph.shapes_in(nodes, example()).values()]
        found = Footprint(max(sizes), sum(sizes))
        _footprints[net] = (key, len(nodes)), found
    return found


def is_unobserved(net: nn.Module, nodes: Sequence[Node]) -> bool:
    """Whether no hook and no layer of the user's would notice extra calls, or a batch that comes in parts."""
    are_ours = all(is_known(node.layer) or isinstance(node.layer, SpikingLayer) for node in nodes)
    return are_ours and not any(is_watched(part) for child in net.children() for part in child.modules())


def in_parts(images: Tensor, size: Footprint, steps: int) -> Sequence[Tensor]:
    """Parts of about equal size."""
    most = max(1, PART_VALUES // (size.widest * steps))
    return images.tensor_split(math.ceil(len(images) / most))


def require_room_for_gradients(images: Tensor, size: Footprint, steps: int, run: Callable[[Tensor], Any]) -> None:
    """Refuse a batch whose saved tensors would outgrow the machine. If in doubt, `run` one image to count them."""
    if 4 * MOST_SAVED * size.total * steps * len(images) < checks.MEMORY_BYTES:
        return
    needed = 4 * size.widest * steps * len(images)
    if needed < checks.MEMORY_BYTES and len(images) > 1:
        one, two = (_saved_bytes(run, images[:count]) for count in (1, 2))
        needed += one + (two - one) * (len(images) - 1)  # The weights are saved once.
    if needed > checks.MEMORY_BYTES:
        raise ValueError(
            f"With gradients on, {len(images)} images need at least {needed / 1e9:,.1f} GB, but this machine has "
            f"{checks.MEMORY_BYTES / 1e9:,.1f} GB. For inference, use torch.no_grad(). To train, use a smaller batch "
            "or set net.checkpoint_steps."
        )


def _saved_bytes(run: Callable[[Tensor], Any], images: Tensor) -> int:
    storages = {}

    def note(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.random.fork_rng([]), torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        run(images)
    return sum(storages.values())
