"""The trained networks that come with the package."""

from __future__ import annotations

from importlib import resources

from ..network.module import SpikingNetwork
from ..network.storage import load
from ..support.checks import one_of

NAMES = ("cifar10", "cifar100")


def pretrained(name: str) -> SpikingNetwork:
    """A trained 4-step network for "cifar10" or "cifar100": images [N, 3, 32, 32] in [-1, 1] -> logits [N, classes].

    Its input spikes are whitened and ternary, and its hidden spikes binary. It has an answer after every step.
    It was trained on clean images with fixed whitening, and loses most of its accuracy under noise.
    Each call gives a new copy in eval mode, and nothing is downloaded. `net.classes` names the logits.

    Examples:
        >>> net = pretrained("cifar10")
        >>> net(torch.rand(2, 3, 32, 32) * 2 - 1).shape, net.classes[0]
        (torch.Size([2, 10]), 'airplane')
    """
    one_of("name", name, NAMES)
    with resources.as_file(resources.files(__package__) / "weights" / f"{name}.safetensors") as path:
        return load(path)
