"""The ANN that `fit` trains in place of the spiking network: its input and its activations are spike counts."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..checks import warn
from ..encoding.encoder import DCTEncoder
from ..network.readout import logits_in
from ..neuron.qcfs import QCFS
from .evaluation import Loss
from .optimizers import bfloat16_where_fast

WIDTHS = (64, 96, 192, 384)
NARROW_WIDTHS = (24, 48, 96, 192)
STEM_SIDE = 32  # The first layer strides over larger images, down to about this size.
MIN_POOLED_SIDE = 6
SMOOTHING = 0.1
RATE_PENALTY = 0.1


class QuantizedResNet(nn.Module):
    """Seven convolutions: images [N, C, H, W] -> logits. Shortcuts add currents, so every weight reads spikes."""

    def __init__(self, shape: Sequence[int], classes: int, widths: Sequence[int] = WIDTHS) -> None:
        super().__init__()
        channels, *sides = shape
        strides = [max(1, round(side / STEM_SIDE)) for side in sides]
        sides = [-(-side // stride) for side, stride in zip(sides, strides, strict=True)]
        self.windows = []
        for _ in widths[1:]:
            self.windows.append([2 if side >= MIN_POOLED_SIDE else 1 for side in sides])
            sides = [side // window for side, window in zip(sides, self.windows[-1], strict=True)]
        self.stem = _convolution(channels, widths[0], *strides)
        self.first = nn.ModuleList(_convolution(inputs, outputs) for inputs, outputs in pairwise(widths))
        self.second = nn.ModuleList(_convolution(each, each) for each in widths[1:])
        self.lif = QCFS()  # Conversion names the neurons after it.
        self.last = nn.Linear(widths[-1], classes)

    def forward(self, x: Tensor) -> Tensor:
        x = self.lif(self.stem(x))
        for window, first, second in zip(self.windows, self.first, self.second, strict=True):
            current = first(_pooled(x, *window))
            x = self.lif(current + second(self.lif(current)))
        return self.last(x.mean((2, 3)))


def _convolution(inputs: int, outputs: int, down: int = 1, across: int = 1) -> nn.Sequential:
    """With its batch norm, which conversion folds away. It is 3x3 unless it strides."""
    conv = nn.Conv2d(inputs, outputs, (2 * down + 1, 2 * across + 1), (down, across), (down, across), bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs))


def _pooled(x: Tensor, down: int, across: int) -> Tensor:
    if down == across == 1:
        return x
    if not torch.compiler.is_compiling():
        return F.avg_pool2d(x, down if down == across else (down, across))
    # Compiled, this fuses with the activation, which avg_pool2d does not.
    rows = x.shape[2] // down
    columns = x.shape[3] // across
    whole = x.movedim(1, -1)[:, : rows * down, : columns * across]
    return whole.unflatten(2, (columns, across)).unflatten(1, (rows, down)).mean((2, 4)).movedim(-1, 1)


@contextmanager
def counting_loss(ann: nn.Module, encoder: DCTEncoder, compile: bool) -> Iterator[Loss]:
    """Each image is seen as after 1, 2, 4, ... or all of the steps, so that the network answers after any of them."""
    activations = [module for module in ann.modules() if isinstance(module, QCFS)]
    rates: list[Tensor] = []

    def note_rate(module: QCFS, inputs: tuple[Tensor], output: Tensor) -> None:
        rates.append(output.mean(dtype=torch.float32) / module.threshold)

    def score(inputs: Tensor, labels: Tensor) -> Tensor:
        rates.clear()
        with bfloat16_where_fast(inputs.device):
            logits = logits_in(ann(inputs)).float()
        return F.cross_entropy(logits, labels, label_smoothing=SMOOTHING) + RATE_PENALTY * torch.stack(rates).mean()

    scored = _compiled_if_possible(score) if compile else score

    def loss(images: Tensor, labels: Tensor) -> Tensor:
        spikes = encoder(images)
        choices = (len(spikes) - 1).bit_length() + 1
        # The batch is in random order already.
        steps = (2 ** (torch.arange(len(labels), device=images.device) % choices)).clamp(max=len(spikes))
        shares = (torch.arange(len(spikes), device=images.device)[:, None] < steps) / steps
        inputs = (spikes * shares[..., None, None, None]).sum(0).contiguous(memory_format=torch.channels_last)
        try:
            for activation in activations:
                activation.levels = steps
            return scored(inputs, labels)
        finally:
            for activation in activations:
                activation.levels = len(spikes)

    with ExitStack() as hooks:
        for activation in activations:
            hooks.enter_context(activation.register_forward_hook(note_rate))
        hooks.callback(rates.clear)  # They hold the last step's graph.
        yield loss


def _compiled_if_possible(score: Loss) -> Loss:
    compiled = torch.compile(score, dynamic=False)

    def run(inputs: Tensor, labels: Tensor) -> Tensor:
        nonlocal compiled
        try:
            return compiled(inputs, labels)
        except RuntimeError as error:
            compiled = score
            loss = score(inputs, labels)  # Raises again, unless the fault was the compiler's.
            warn(f"torch.compile failed, so training goes on without it, and more slowly: {error!s:.200}")
            return loss

    return run


class OnCounts(nn.Module):
    """Images -> the ANN's logits for their mean spikes."""

    def __init__(self, encoder: DCTEncoder, ann: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder
        self.ann = ann

    def forward(self, images: Tensor) -> Tensor:
        return self.ann(self.encoder(images).mean(0).contiguous(memory_format=torch.channels_last))
