"""The paper's VGG networks."""

from __future__ import annotations

import itertools
from collections import OrderedDict

from torch import nn

from ..support.checks import one_of

# Each 3x3 convolution's channels, and what follows its ReLU: (A)verage pooling or (D)ropout.
PLANS = {
    5: "64A 128D 128A",
    9: "64A 128D 128A 256D 256A 512D 512A",
    11: "64A 128D 256A 512D 512D 512A 512D 512A",
    13: "64D 64A 128D 128A 256D 256A 512D 512A 512D 512A",
}
_HIDDEN = 4096
DROPOUT = 0.2
_CLASSIFIER_DROPOUT = 0.5


def vgg(
    depth: int, num_classes: int = 10, *, width: float = 1.0, in_channels: int = 3, input_size: int = 60
) -> nn.Sequential:
    """The paper's VGG5, 9, 11 or 13 as an ANN: [N, in_channels, input_size, input_size] -> [N, num_classes].

    It has no biases or batch norm, and Xavier's initialisation. `width` scales every hidden layer.
    `input_size` is the side of `encoder.ann_input(images)`: 60 for CIFAR under `DCTEncoder.paper()`.

    Examples:
        >>> vgg(9, width=0.125, input_size=32)(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 10])
    """
    one_of("depth", depth, tuple(PLANS))
    if not width > 0:
        raise ValueError(f"width must be positive, but got {width}.")
    shrink = 2 ** PLANS[depth].count("A")
    if input_size < shrink:
        raise ValueError(f"VGG{depth} needs an input_size of at least {shrink}, but got {input_size}.")
    channels = [in_channels, *(max(1, round(int(layer[:-1]) * width)) for layer in PLANS[depth].split())]
    hidden = max(1, round(_HIDDEN * width))
    ann = assemble(depth, channels, [channels[-1] * (input_size // shrink) ** 2, hidden, hidden, num_classes])
    for weight in ann.parameters():
        nn.init.xavier_uniform_(weight)
    return ann


def assemble(depth: int, channels: list[int], sizes: list[int]) -> nn.Sequential:
    features: list[nn.Module] = []
    for inputs, outputs, layer in zip(channels, channels[1:], PLANS[depth].split(), strict=False):
        after = nn.AvgPool2d(2) if layer.endswith("A") else nn.Dropout(DROPOUT)
        features += [nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.ReLU(), after]
    classifier: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(sizes):
        classifier += [nn.Linear(inputs, outputs, bias=False), nn.ReLU(), nn.Dropout(_CLASSIFIER_DROPOUT)]
    return nn.Sequential(
        OrderedDict(features=nn.Sequential(*features), flatten=nn.Flatten(), classifier=nn.Sequential(*classifier[:-2]))
    )
