"""The spiking network that `convert` and `load` return."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..encoding.encoder import DCTEncoder
from ..neuron import LIF, Neurons
from ..neuron.temporal import State
from ..support.checks import whole_number
from ..support.inputs import as_float_tensor
from . import fusion, graph
from .graph import Node


class SpikingNetwork(nn.Module):
    """An encoder and a graph of layers: images [N, ...] -> logits [N, classes]. Keeps no state.

    The logits are the last layer's output, averaged over the steps. Get a network from `convert`,
    `load` or `models.load_authors_snn`; the constructor is not public.

    Attributes:
        encoder: The `DCTEncoder`, which may be replaced.
        checkpoint_steps: None, or the number of steps to run at a time. Training then recomputes each
            stretch in the backward pass, so that memory follows this number and not `num_steps`.

    Example:
        >>> ann = nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
        >>> net = dct_encode.convert(ann, torch.rand(64, 1, 8, 8))
        >>> net(torch.rand(5, 1, 8, 8)).shape
        torch.Size([5, 10])
    """

    def __init__(
        self,
        encoder: DCTEncoder,
        nodes: Sequence[Node],
        image_ndim: int,
        log_softmax: bool = False,
        least_steps: int = 1,
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.checkpoint_steps: int | None = None
        self.layers = nn.ModuleList(node.layer for node in nodes)
        self._wiring = [(node.name, node.inputs) for node in nodes]
        self._image_ndim, self._log_softmax, self._least_steps = image_ndim, log_softmax, least_steps

    def forward(self, images: Any) -> Tensor:
        """Encode the images, run all steps and return the logits."""
        spikes = self._encode(images)
        stretch = (
            len(spikes) if self.checkpoint_steps is None else whole_number("checkpoint_steps", self.checkpoint_steps)
        )
        recompute = stretch < len(spikes) and torch.is_grad_enabled()
        nodes = fusion.fuse(self._nodes(), self._as_input(spikes[:1, :1]))

        def advance(steps: Tensor, states: dict[str, State]) -> tuple[Tensor, dict[str, State]]:
            return graph.run(nodes, self._as_input(steps), states)

        states: dict[str, State] = {}
        totals = []
        for steps in spikes.split(stretch):
            output, states = (
                checkpoint(advance, steps, states, use_reentrant=False) if recompute else advance(steps, states)
            )
            totals.append(output.sum(0))
        return self._read_out(torch.stack(totals).sum(0) / len(spikes))

    def named_layers(self) -> dict[str, nn.Module]:
        """The layers in running order, under their names in the ANN.

        Example:
            >>> ann = nn.Sequential(nn.Linear(16, 8), nn.ReLU(), nn.Linear(8, 2))
            >>> dct_encode.convert(ann, torch.rand(64, 16)).named_layers()["1"].threshold.shape
            torch.Size([8])
        """
        return {node.name: node.layer for node in self._nodes()}

    def _nodes(self) -> list[Node]:
        return [Node(name, layer, inputs) for (name, inputs), layer in zip(self._wiring, self.layers, strict=True)]

    def _encode(self, images: Any) -> Tensor:
        images = as_float_tensor(images, self.encoder._settings.dims)
        if images.ndim != self._image_ndim:
            raise ValueError(
                f"The network takes batches with {self._image_ndim} axes, but got shape {list(images.shape)}. "
                "Give a single image a batch axis with image[None]."
            )
        if self.encoder.num_steps < self._least_steps:
            warnings.warn(
                f"This network's neurons were fitted to {self._least_steps} steps and may not fire in "
                f"{self.encoder.num_steps}. Convert it with this encoder, or with anytime=True.",
                stacklevel=2,
            )
        return self.encoder(images)

    def _advance(self, spikes: Tensor, states: dict[str, State]) -> tuple[Tensor, dict[str, State]]:
        return graph.run(self._nodes(), self._as_input(spikes), states)

    def _as_input(self, spikes: Tensor) -> Tensor:
        weight = next(self.parameters(), None)
        return graph.as_input(spikes, torch.float32 if weight is None else weight.dtype)

    def _read_out(self, mean: Tensor) -> Tensor:
        return mean.log_softmax(1) if self._log_softmax else mean


def require_network(net: object, function: str) -> None:
    """Refuse anything but a `SpikingNetwork`."""
    if not isinstance(net, SpikingNetwork):
        raise TypeError(f"{function} takes a network from dct_encode.convert or load, but got {type(net).__name__}.")


def with_neurons(net: SpikingNetwork, build: Callable[[LIF], Neurons]) -> SpikingNetwork:
    """A copy of the network with each layer of neurons rebuilt."""
    require_network(net, "from_network")
    twin = copy.deepcopy(net)
    for index, layer in enumerate(twin.layers):
        if isinstance(layer, Neurons):
            twin.layers[index] = build(layer.as_lif()).train(layer.training)
    return twin
