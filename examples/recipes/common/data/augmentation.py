"""Random changes to uint8 images [N, C, H, W], drawn for each image."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms import RandomResizedCrop

from dct_encode.training import trainer


def crop_and_flip(pixels: Tensor, padding: int = 4, mode: str = "constant", trim: int = 0) -> Tensor:
    """The paper's augmentation. The crops are `trim` pixels smaller than the images."""
    return trainer.mirror(trainer.crop(pixels, padding, trim, mode))


def resized_crop_and_flip(pixels: Tensor) -> Tensor:
    """The augmentation of the paper's code for TinyImageNet."""
    crop = RandomResizedCrop(pixels.shape[2:])
    return trainer.mirror(torch.stack([crop(image) for image in pixels]))


def shift(pixels: Tensor) -> Tensor:
    """A milder `crop_and_flip`, for short training."""
    return crop_and_flip(pixels, padding=2, mode="reflect")


def shift_and_distort(pixels: Tensor) -> Tensor:
    """For long training, which would overfit with less."""
    return distort(crop_and_flip(pixels, padding=pixels.shape[-1] // 8, mode="reflect"))


def resize(pixels: Tensor, side: int) -> Tensor:
    """To squares with this side. Only the CPU resizes bytes."""
    return F.interpolate(pixels.cpu(), side, mode="bicubic", antialias=True).to(pixels.device)


def distort(pixels: Tensor) -> Tensor:
    """Zoom, turn and shear half of the images, blank a square in half, and change the contrast and colour of all."""
    return trainer.distort(pixels.float()).round().byte()
