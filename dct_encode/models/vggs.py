"""The paper's VGG networks, and the checkpoints that the paper's code writes of them."""

import itertools
import os
import pickle
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..checks import one_of
from ..encoding.encoder import DCTEncoder
from ..layers.arithmetic import LockedDropout
from ..layers.pooling import AvgPool2d
from ..network.graph import INPUT, Node
from ..network.module import SpikingNetwork
from ..neuron.lif import LEAK, LIF
from ..torch_utils.modules import device_of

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


def load_authors_ann(path: str | os.PathLike[str]) -> nn.Sequential:
    """The ANN in a checkpoint of the paper's code, in eval mode. Its depth and width are read from the weights.

    Examples:
        >>> weights = nn.DataParallel(vgg(5, width=0.05)).state_dict()
        >>> torch.save({"model_state_dict": weights}, tmp_path / "ann.pth")
        >>> load_authors_ann(tmp_path / "ann.pth")(torch.rand(2, 3, 60, 60)).shape
        torch.Size([2, 10])
    """
    return _ann_from(_read(path), path)[0]


def load_authors_snn(path: str | os.PathLike[str], encoder: DCTEncoder | None = None) -> SpikingNetwork:
    """The spiking network in a checkpoint of the paper's code: images [N, 3, H, W] -> logits.

    Scale the images as that code does: CIFAR to [-1, 1], and TinyImageNet, from [0, 1], by the mean
    (0.480, 0.448, 0.398) and the deviation (0.277, 0.269, 0.282).

    `encoder` is by default the paper's, with the checkpoint's steps and per-batch thresholds; for
    VGG13, the TinyImageNet model, its blocks do not overlap.

    Examples:
        >>> weights = nn.DataParallel(vgg(5, width=0.05)).state_dict()
        >>> extras = {"thresholds": [1.0] * 5, "timesteps": 16, "leak_mem": 0.9901}
        >>> torch.save({"model_state_dict": weights, **extras}, tmp_path / "snn.pth")
        >>> load_authors_snn(tmp_path / "snn.pth")(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 10])
    """
    saved = _read(path)
    ann, depth = _ann_from(saved, path)
    thresholds = [float(threshold) for threshold in saved.get("thresholds", [])]
    needed = sum(isinstance(layer, nn.ReLU) for layer in ann.modules())
    if len(thresholds) not in (needed, needed + 1):  # One more is the output layer's, which never fires.
        raise ValueError(
            f"{path} holds {len(thresholds)} thresholds, but VGG{depth} has {needed} spiking layers. "
            "For an ANN's checkpoint, use load_authors_ann and convert."
        )
    encoder = encoder or DCTEncoder.paper(int(saved.get("timesteps", 48)), stride=4 if depth == 13 else 2)
    return with_paper_neurons(ann, encoder, thresholds, float(saved.get("leak_mem", LEAK)))


def vgg_from_weights(weights: dict[str, Tensor]) -> nn.Sequential:
    """The paper's VGG that has this state dict."""
    return _ann_from({"model_state_dict": weights}, "The state dict")[0]


def with_paper_neurons(
    ann: nn.Sequential, encoder: DCTEncoder, thresholds: Iterable[float], leak: float = LEAK, dropout: float = DROPOUT
) -> SpikingNetwork:
    """A VGG's own layers, with a leaky, delayed neuron in place of each ReLU."""
    remaining = iter(thresholds)
    nodes: list[Node] = []
    for name, layer in ann.named_modules():
        if isinstance(layer, nn.Sequential):
            continue
        if isinstance(layer, nn.ReLU):
            layer = LIF(next(remaining), leak, delay=True)
        elif isinstance(layer, nn.Dropout):
            layer = LockedDropout(dropout)
        elif isinstance(layer, nn.AvgPool2d):
            layer = AvgPool2d(2)
        nodes.append(Node(name, layer, (nodes[-1].name if nodes else INPUT,)))
    return SpikingNetwork(encoder, nodes, image_ndim=4).to(device_of(ann)).eval()


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    # Thresholds that came from np.percentile are NumPy scalars, under NumPy 1's module name or 2's.
    scalar: Any = np.float64(0).__reduce__()[0]
    harmless = [
        scalar,
        (scalar, "numpy.core.multiarray.scalar"),
        np.dtype,
        np.dtypes.Float32DType,
        np.dtypes.Float64DType,
    ]
    try:
        with torch.serialization.safe_globals(harmless):
            saved = torch.load(os.path.expanduser(path), map_location="cpu", weights_only=True)
    except FileNotFoundError:
        raise
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError) as error:
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and numbers, and loading that could run code. "
            "Save only the weights, thresholds, timesteps and leak_mem."
        ) from error
    if not isinstance(saved, dict) or "model_state_dict" not in saved:
        raise ValueError(f"{path} is not in the authors' layout: it has no 'model_state_dict'.")
    return saved


def _ann_from(saved: dict[str, Any], path: str | os.PathLike[str]) -> tuple[nn.Sequential, int]:
    weights: dict[str, Tensor] = {
        key.removeprefix("module."): value for key, value in saved["model_state_dict"].items()
    }
    for depth, plan in PLANS.items():
        convs = [f"features.{3 * index}.weight" for index in range(len(plan.split()))]
        linears = [f"classifier.{3 * index}.weight" for index in range(3)]
        if set(weights) == {*convs, *linears}:
            channels, sizes = (
                [weights[keys[0]].shape[1], *(len(weights[key]) for key in keys)] for keys in (convs, linears)
            )
            with torch.device("meta"):
                ann = assemble(depth, channels, sizes)
            ann.load_state_dict(weights, assign=True)
            return ann.eval(), depth
    raise ValueError(f"{path} holds none of the paper's VGG5, 9, 11 or 13. Its weights are {', '.join(weights)}.")
