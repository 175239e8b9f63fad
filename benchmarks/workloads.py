"""The same work in this library and its peers. Each builder returns a function that does it once."""

from __future__ import annotations

from collections.abc import Callable

import snntorch as snn
import torch
import torch.nn.functional as F
from measure import Work
from spikingjelly.activation_based import functional, layer, neuron
from torch import Tensor, nn

import dct_encode

LEAK = 0.9901


def spikegen(batch: int, pixels: int, steps: int) -> Work:
    """Encode colour images 32 pixels high."""
    images = torch.rand(batch, 3, 32, pixels // 32)
    return lambda: dct_encode.spikegen(images, steps)


def jelly_node() -> nn.Module:
    """SpikingJelly's multi-step neuron, with a detached soft reset like ours."""
    return neuron.LIFNode(1 / (1 - LEAK), decay_input=False, v_reset=None, detach_reset=True, step_mode="m")


def neurons(kind: str, steps: int, batch: int, pixels: int) -> Work:
    """Forward and backward through 64 channels of neurons."""
    currents = torch.rand(steps, batch, 64, 32, pixels // 32).mul_(0.5).requires_grad_()
    upstream = torch.rand_like(currents)
    leaky, node = snn.Leaky(LEAK), jelly_node()

    def leaky_loop(x: Tensor) -> Tensor:
        mem, spikes = torch.zeros_like(x[0]), []
        for current in x.unbind():
            spike, mem = leaky(current, mem)
            spikes.append(spike)
        return torch.stack(spikes)

    forward = {"ours": dct_encode.LIF(), "snnTorch": leaky_loop, "SpikingJelly": node}[kind]

    def work() -> None:
        torch.autograd.grad(forward(currents), currents, upstream)
        node.reset()

    return work


def training_step(kind: str, channels_last: bool, batch: int, steps: int) -> Work:
    """Encode, forward, backward and Adam for a quarter-width VGG9 on 32x32 images."""
    torch.manual_seed(0)
    ann = dct_encode.models.vgg(9, width=0.25, input_size=32)
    images, labels = torch.rand(batch, 3, 32, 32) * 2 - 1, torch.randint(10, (batch,))
    encoder = dct_encode.DCTEncoder(steps)
    layers = [*ann.features, ann.flatten, *ann.classifier]
    if kind == "ours":
        net = dct_encode.convert(
            ann, torch.rand(4, 3, 32, 32) * 2 - 1, dct_encode.DCTEncoder(48), "paper", progress=False
        ).train()
        net.encoder = encoder
        forward: Callable[[Tensor], Tensor] = net
    elif kind == "snnTorch":
        net = nn.Sequential(*(snn.Leaky(LEAK, init_hidden=True) if isinstance(m, nn.ReLU) else m for m in layers))

        def forward(x: Tensor) -> Tensor:
            for module in net:
                if isinstance(module, snn.Leaky):
                    module.reset_mem()
            return sum(net(step) for step in encoder(x)) / steps
    else:
        net = nn.Sequential(*map(_in_spikingjelly, layers))

        def forward(x: Tensor) -> Tensor:
            functional.reset_net(net)
            return net(encoder(x)).mean(0)

    if channels_last:
        net.to(memory_format=torch.channels_last)
    optimizer = torch.optim.Adam(net.parameters(), 1e-4)

    def work() -> None:
        optimizer.zero_grad()
        F.cross_entropy(forward(images), labels).backward()
        optimizer.step()

    return work


def _in_spikingjelly(module: nn.Module) -> nn.Module:
    if isinstance(module, nn.Dropout):
        return layer.Dropout(0.2, step_mode="m")
    return jelly_node() if isinstance(module, nn.ReLU) else layer.SeqToANNContainer(module)
