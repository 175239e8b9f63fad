"""The same work in this library and its peers. Each builder returns a function that does it once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import peers
import snntorch as snn
import torch
import torch.nn.functional as F
import trained
from measure import Work
from torch import Tensor, nn

import dct_encode
from dct_encode.backends.cpu import weights

LEAK = 0.9901


def spikegen(batch: int, pixels: int, steps: int) -> Work:
    """Encode colour images 32 pixels high."""
    images = torch.rand(batch, 3, 32, pixels // 32)
    return lambda: dct_encode.spikegen(images, steps)


def neurons(kind: str, steps: int, batch: int, pixels: int) -> Work:
    """Forward and backward through 64 channels of neurons."""
    currents = torch.rand(steps, batch, 64, 32, pixels // 32).mul_(0.5).requires_grad_()
    upstream = torch.rand_like(currents)
    leaky = snn.Leaky(LEAK)
    node = peers.jelly_node(LEAK, "m")

    def leaky_loop(x: Tensor) -> Tensor:
        mem = torch.zeros_like(x[0])
        spikes = []
        for current in x.unbind():
            spike, mem = leaky(current, mem)
            spikes.append(spike)
        return torch.stack(spikes)

    forward = {"ours": dct_encode.LIF(), "snnTorch": leaky_loop, "SpikingJelly": node}[kind]

    def work() -> None:
        torch.autograd.grad(forward(currents), currents, upstream)
        node.reset()

    return work


def training_step(kind: str, source: str | None, batch: int) -> Work:
    """Encode, forward, backward and Adam for the 16-step network. The rate is 0, so that its spikes stay."""
    net = dct_encode.load(trained.SHIPPED).train()
    images, labels = trained.photographs(source, batch)
    model, forward = contender(kind, net)
    optimizer = torch.optim.Adam(model.parameters(), 0)

    def work() -> None:
        optimizer.zero_grad()
        with torch.autocast("cpu", enabled="bfloat16" in kind):
            loss = F.cross_entropy(forward(images), labels)
        loss.backward()
        optimizer.step()

    return work


def contender(kind: str, net: dct_encode.SpikingNetwork) -> tuple[nn.Module, peers.Forward]:
    """The network as `kind` names it: its module, and a function from images to logits."""
    if kind.startswith("ours"):
        return net, net
    if kind == "snnTorch":
        return peers.in_snntorch(net)
    return peers.in_spikingjelly(net, "s" if "single-step" in kind else "m", "compiled" in kind)


@contextmanager
def path(events: bool) -> Iterator[None]:
    """Force events or torch's dense layers, whatever the density."""
    break_even = dict.fromkeys(weights.BREAK_EVEN, math.inf if events else 0)
    with mock.patch.dict(weights.BREAK_EVEN, break_even):
        yield
