"""Trained networks, the paper's VGGs, and loaders for its authors' checkpoints."""

from collections.abc import Sequence
from importlib import resources

from torch import nn

from ..checks import one_of
from ..data.datasets import checked_names
from ..data.preprocessing import Preprocessing
from ..network.module import SpikingNetwork, config_of, configure
from ..network.storage import load
from .vggs import load_authors_ann, load_authors_snn, vgg

__all__ = ["load_authors_ann", "load_authors_snn", "pretrained", "vgg"]


NAMES = ("cifar10", "cifar100")
CIFAR = Preprocessing(shape=(3, 32, 32), black=(-1, -1, -1), white=(1, 1, 1), one_size=True)


def pretrained(name: str, classes: Sequence[str] | None = None) -> SpikingNetwork:
    """A trained 4-step network for "cifar10" or "cifar100": RGB images [N, 3, 32, 32] -> logits [N, classes].

    Its input spikes are whitened and ternary, and its hidden spikes binary. It has an answer after every step.
    Its encoder has `whiten="auto"`, so pixels may be uint8, in [0, 1] or in [-1, 1], but not scaled channel by channel.
    Each call gives a new copy in eval mode, and nothing is downloaded. `net.classes` names the logits. Images of
    another size are resized.

    With `classes`, it gets a new, untrained last layer for those names, for `finetune(..., head_only=True)`.

    Examples:
        >>> net = pretrained("cifar10")
        >>> net(torch.rand(2, 3, 32, 32)).shape, net.classes[0]
        (torch.Size([2, 10]), 'airplane')
        >>> pretrained("cifar100", classes=["cat", "dog"])(torch.rand(5, 3, 32, 32)).shape
        torch.Size([5, 2])
    """
    one_of("name", name, NAMES)
    with resources.as_file(resources.files(__package__) / "weights" / f"{name}.safetensors") as path:
        net = load(path)
    configure(net, config_of(net)._replace(preprocessing=CIFAR))
    if classes is not None:
        names = checked_names(classes)
        if len(set(names)) < max(2, len(names)):
            raise ValueError(f"classes must list two or more different names, but got {names!s:.80}.")
        net.layers[-1] = nn.Linear(net.layers[-1].get_parameter("weight").shape[1], len(names)).eval()
        net.classes = names
    return net
