"""The narrow network on which the short recipe does most of its learning, and the images that it learns on."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dct_encode import DCTEncoder, models
from dct_encode.models.vggs import assemble

from ..data import crop_and_flip, distort, resize, shift
from .presets import ShortPreset

LAST_RATE = 0.06  # The share of the learning rate that is left after the epochs on crops.


class Phase(NamedTuple):
    """Some epochs on images of one size."""

    name: str
    epochs: int
    rates: tuple[float, float]  # The share of the learning rate at its start and at its end.
    augment: Callable[[Tensor], Tensor]


class Narrow:
    """A preset's narrow VGG and its schedule, for images like `pixels` [N, C, H, W]. Refuses what does not fit."""

    def __init__(self, preset: ShortPreset, encoder: DCTEncoder, pixels: Tensor) -> None:
        self._preset = preset
        self._encoder = encoder
        self._pixels = pixels[:1]
        with torch.device("meta"):
            full_width = models.vgg(preset.depth)
        self._widths = [len(weight) for weight in full_width.parameters()][:-1]
        self._pools = sum(isinstance(layer, nn.AvgPool2d) for layer in full_width.modules())
        self._divisors = preset.narrow_divisors or (2,) * len(self._widths)
        if len(self._divisors) != len(self._widths) or min(self._divisors) < 1:
            raise ValueError(
                f"--narrow-divisors takes a number of 1 or more for each of VGG{preset.depth}'s {len(self._widths)} "
                f"hidden layers, but got {list(self._divisors)}."
            )
        if not all(0 < scale <= 1 for scale in preset.narrow_scales):
            raise ValueError(f"--narrow-scales takes shares above 0 and up to 1, but got {list(preset.narrow_scales)}.")
        if preset.narrow_scales and preset.narrow_size:
            raise ValueError("The narrow network learns on crops or on resized images. Use --narrow-size 0.")

    def vgg(self, classes: int) -> nn.Module:
        """The untrained network. For resized images it averages its last maps, so that any size fits."""
        preset = self._preset
        *channels, first_linear, second_linear = (
            max(1, round(width * preset.width / divisor))
            for width, divisor in zip(self._widths, self._divisors, strict=True)
        )
        positions = 1 if preset.narrow_scales else self._pooled_side(self._pixels) ** 2
        sizes = [channels[-1] * positions, first_linear, second_linear, classes]
        vgg = assemble(preset.depth, [self._pixels.shape[1], *channels], sizes)
        for weight in vgg.parameters():
            nn.init.xavier_uniform_(weight)
        if preset.narrow_identity:
            _start_as_identity(vgg)
        if not preset.narrow_scales:
            return vgg
        features, *head = vgg.named_children()
        return nn.Sequential(OrderedDict([features, ("pool", nn.AdaptiveAvgPool2d(1)), *head]))

    def phases(self) -> list[Phase]:
        """One on crops, or an equal share of the epochs for each scale along one fall of the learning rate to 0."""
        epochs = self._preset.narrow_epochs
        scales = self._preset.narrow_scales
        if not scales:
            crop = self._crop()
            return [Phase("narrow", epochs, (1, LAST_RATE), lambda pixels: distort(crop(pixels)))]
        phases: list[Phase] = []
        for index, scale in enumerate(scales):
            start = epochs * index // len(scales)
            end = epochs * (index + 1) // len(scales)
            if end > start:
                rates = 1 - start / epochs, 1 - end / epochs
                augment = partial(_resized, side=self._side(scale), distorts=end < epochs)
                phases.append(Phase(f"narrow-{len(phases) + 1}", end - start, rates, augment))
        return phases

    def _crop(self) -> Callable[[Tensor], Tensor]:
        """Pooling drops odd rows, so a smaller image can give the linear layers as many features for less work."""
        size = self._preset.narrow_size
        pixels = self._pixels
        if not size:
            return shift
        cropped = pixels[..., :size, :size]
        is_inside = 0 < size <= pixels.shape[-1]
        if not is_inside or self._pooled_side(cropped) != self._pooled_side(pixels):
            raise ValueError(f"Crops of {size} pixels do not fit this network and these images. Use --narrow-size 0.")
        return partial(crop_and_flip, padding=0, trim=pixels.shape[-1] - size)

    def _side(self, scale: float) -> int:
        """That share of the images' side, or the least that outlasts the pooling."""
        side = max(1, round(scale * self._pixels.shape[-1]))
        while not self._pooled_side(resize(self._pixels, side)):
            side += 1
        return side

    def _pooled_side(self, pixels: Tensor) -> int:
        return self._encoder.ann_input(pixels / 255).shape[-1] // 2**self._pools


def _start_as_identity(vgg: nn.Module) -> None:
    """Let the inner layers pass their input on, so that a deep network starts as a shallow one, and learns as fast.

    Channels beyond the input's keep their random weights.
    """
    _, *inner, _ = vgg.parameters()
    for weight in inner:
        passing = weight.data[: weight.shape[1]]
        if weight.ndim == 4:
            nn.init.dirac_(passing)
        else:
            nn.init.eye_(passing)


def _resized(pixels: Tensor, side: int, distorts: bool) -> Tensor:
    shifted = shift(pixels)
    return resize(distort(shifted) if distorts else shifted, side)
