"""Cut a large batch into parts that suit a CPU's cache, and refuse one whose gradients cannot fit in memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import checks
from ..encoding.base import Encoder
from ..layers.kind import is_known
from ..torch_utils.internals import has_hooks, is_traced, is_transformed
from . import graph, running
from .graph import Node

FEW_VALUES = 2**14  # A smaller batch is never split.
PART_VALUES = 2**23  # Of a part of the batch, in the widest layer and over all steps.
MAX_SAVED = 8  # No layer saves more than this many copies of its output for the backward pass.


def split(net: Any, encoder: Encoder, nodes: list[Node], batch: Tensor) -> Sequence[Tensor]:
    """A large batch is split, unless that would change the result or something would notice."""
    if is_traced() or is_transformed() or not batch.is_cpu or batch.numel() < FEW_VALUES:
        return [batch]
    if not encoder.num_steps or not _is_unobserved(net, nodes):
        return [batch]
    try:
        no_input = batch.new_empty(1, 0, *encoder.step_shape(batch.shape[1:]))
        widths = _layer_widths(net, nodes, graph.as_input_of(net, no_input))
    except (RuntimeError, ValueError, LookupError, ArithmeticError):  # The real call says what is wrong.
        return [batch]
    steps = encoder.num_steps
    learns = not graph.phase_latency(nodes) and any(each.requires_grad for each in net.parameters())
    if torch.is_grad_enabled() and (batch.requires_grad or learns):

        def run(some: Tensor) -> None:
            running.mean_outputs(nodes, graph.as_input_of(net, encoder.encode_batch(some)), net.checkpoint_steps)

        _require_room_for_gradients(batch, widths, min(steps, net.checkpoint_steps or steps), run)
        return [batch]
    draws_masks = any(layer.training and getattr(layer, "p", 0) for layer in net.layers)
    if draws_masks or not encoder.is_deterministic:
        return [batch]
    return batch.tensor_split(_part_count(net, widths, steps, len(batch)))


def _is_unobserved(net: nn.Module, nodes: Sequence[Node]) -> bool:
    """Whether no hook and no layer of the user's would notice extra calls, or a batch that comes in parts."""
    are_ours = all(node.fires or is_known(node.layer) for node in nodes)
    return are_ours and not any(has_hooks(part) for child in net.children() for part in child.modules())


def _layer_widths(net: nn.Module, nodes: Sequence[Node], no_spikes: Tensor) -> list[int]:
    """Each node's values for one image and step. They are remembered, as they only ever decide how to split."""
    key = no_spikes.shape, len(nodes)
    memo = running.memo_of(net)
    if (known := memo.get("widths", [None]))[0] != key:
        known = memo["widths"] = key, [shape[1:].numel() for shape in graph.shapes_in(nodes, no_spikes).values()]
    return known[1]


def _part_count(net: nn.Module, widths: list[int], steps: int, images: int) -> int:
    """Each part reads all weights anew, so one with fewer values than the largest layer has weights would not pay."""
    if max(widths) * steps * images <= PART_VALUES:
        return 1
    values = max([PART_VALUES, *(weight.numel() for weight in net.parameters())])
    return math.ceil(images / max(1, values // (max(widths) * steps)))


def _require_room_for_gradients(images: Tensor, widths: list[int], steps: int, run: Callable[[Tensor], Any]) -> None:
    """Refuse a batch whose saved tensors would outgrow the machine. If in doubt, `run` one image to count them."""
    if 4 * MAX_SAVED * sum(widths) * steps * len(images) < checks.MEMORY_BYTES:
        return
    needed = 4 * max(widths) * steps * len(images)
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
