"""Run a `LIF` together with the layers after it, which spares a network most of its traffic in spikes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .. import kernels
from ..layers import SteadyDropout, kind_of
from ..neuron import LIF
from ..neuron import fused as fused_lif
from ..neuron.lif import operands
from ..neuron.temporal import State, Temporal, each_step
from ..support import modes
from ..support.modules import is_watched
from .graph import Node


def fuse(nodes: Sequence[Node], x: Tensor) -> list[Node]:
    """Nodes that compute the same from inputs like `x`, with runs of layers merged where the kernel applies."""
    if modes.is_traced() or not kernels.accepts(x) or torch.is_autocast_enabled("cpu"):
        return list(nodes)
    readers = Counter(source for node in nodes for source in node.inputs)
    # These layers return a new tensor and do not keep it, so its one reader may overwrite it.
    private = not modes.saved_tensors_are_hooked()
    fresh = {node.name for node in nodes if kind_of(node.layer).as_function(node.layer) and not is_watched(node.layer)}
    fused, start = [], 0
    while start < len(nodes):
        disposable = private and all(source in fresh and readers[source] == 1 for source in nodes[start].inputs)
        layer, count = _merge(_chain(nodes[start : start + 3], readers), disposable) or (nodes[start].layer, 1)
        fused.append(Node(nodes[start + count - 1].name, layer, nodes[start].inputs))
        start += count
    return fused


def _chain(nodes: Sequence[Node], readers: Counter[str]) -> list[nn.Module]:
    """The leading layers that each feed only the next, and that nobody watches."""
    chain: list[Node] = []
    for node in nodes:
        if is_watched(node.layer) or (chain and (node.inputs != (chain[-1].name,) or readers[chain[-1].name] > 1)):
            break
        chain.append(node)
    return [node.layer for node in chain]


def _merge(chain: list[Any], disposable: bool) -> tuple[nn.Module, int] | None:
    """One layer for the start of the chain, and how many it stands for. Subclasses may differ, so types are exact."""
    if len(chain) < 2 or type(chain[0]) is not LIF or not chain[0].fused:
        return None
    lif, *rest = chain
    if side := kind_of(rest[0]).tile_side(rest[0]):
        return _Pooled(lif, rest[0], side, disposable), 2
    dropout = rest.pop(0) if type(rest[0]) is SteadyDropout else None
    if lif.training and torch.is_grad_enabled() and rest and (weigh := kind_of(rest[0]).as_function(rest[0])):
        return _Recomputed(lif, dropout, rest[0], weigh, disposable), 2 if dropout is None else 3
    return None


class _Pooled(Temporal):
    """Neurons and average pooling in one pass, so that the spikes themselves are never written."""

    def __init__(self, lif: LIF, pool: nn.Module, side: int, disposable: bool) -> None:
        super().__init__()
        self.lif, self.pool, self.side, self.disposable = lif, pool, side, disposable

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        if fused_lif.can_pool(x, self.side):
            pooled, membrane = fused_lif.lif(
                x, *operands(self.lif, x, state), side=self.side, disposable=self.disposable
            )
            return pooled, (membrane,)
        spikes, state = self.lif.advance(x, state)
        return each_step(self.pool, spikes), state


class _Recomputed(Temporal):
    """Neurons, dropout and the layer that weighs the spikes, which are not kept for the backward pass.

    The neurons keep their input anyway, and fire again from it. A checkpoint stops once it has what
    the backward pass needs, so the weighted layer does not run twice.
    """

    def __init__(
        self, lif: LIF, dropout: SteadyDropout | None, layer: nn.Module, weigh: Callable[..., Tensor], disposable: bool
    ) -> None:
        super().__init__()
        self.lif, self.dropout, self.layer, self.weigh, self.disposable = lif, dropout, layer, weigh, disposable

    def advance(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        mask = () if self.dropout is None else self.dropout.mask(x, state[1:])
        # Weights are passed, not looked up again, so that a change before the backward pass cannot go unnoticed.
        arguments = self.layer.weight, self.layer.bias, x, *operands(self.lif, x, state), *mask
        output, membrane = checkpoint(self._fire_and_weigh, *arguments, use_reentrant=False, preserve_rng_state=False)
        return output, (membrane, *mask)

    def _fire_and_weigh(self, weight: Tensor, bias: Tensor | None, *arguments: Any) -> tuple[Tensor, Tensor]:
        spikes, membrane = fused_lif.lif(*arguments, disposable=self.disposable)
        return each_step(lambda batch: self.weigh(batch, weight, bias), spikes), membrane
