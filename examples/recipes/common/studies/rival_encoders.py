"""The encoders that ours is compared with. Each maps images [N, C, H, W] to [steps, N, C, H, W]."""

from __future__ import annotations

import torch
from snntorch import spikegen
from torch import Tensor

from dct_encode import DCTEncoder
from dct_encode.encoding import adaptive
from dct_encode.encoding.encoder import settings_of


def rate(images: Tensor, steps: int) -> Tensor:
    """Bernoulli spikes for pixels in [0, 1], distributed like SpikingJelly's `PoissonEncoder`."""
    return spikegen.rate(images, steps)


def signed_rate(images: Tensor, steps: int) -> Tensor:
    """Bernoulli spikes that carry the sign of pixels in [-1, 1]."""
    return rate(images.abs(), steps) * images.sign()


def latency(images: Tensor, steps: int) -> Tensor:
    """One spike per pixel in [0, 1], earlier for brighter ones."""
    return spikegen.latency(images, steps, linear=True, normalize=True, clip=True)


def delta_sigma(images: Tensor, steps: int) -> Tensor:
    """Our generator with no transform: a block of one pixel."""
    return DCTEncoder(steps, block_size=1, schedule="progressive")(images)


def analog(images: Tensor, steps: int) -> Tensor:
    """The pixels themselves at every step; not spikes."""
    return images.expand(steps, *images.shape)


def denoised(images: Tensor) -> Tensor:
    """Images in [-1, 1] after the Wiener filter of `whiten="auto"` alone. That is internal to the library."""
    return adaptive.denoise(images, settings_of(DCTEncoder(1, whiten="auto"))).clamp(-1, 1)


def dct_coefficients(images: Tensor) -> Tensor:
    """Each 4x4 block replaced by its DCT coefficients, within [-1, 1] if the pixels are: the paper's "-d" input."""
    places = torch.arange(4.0, device=images.device)
    matrix = torch.cos(torch.outer(places, places + 0.5) * torch.pi / 4) / 2**0.5
    matrix[0] = 0.5
    blocks = images.unflatten(3, (-1, 4)).unflatten(2, (-1, 4))
    return torch.einsum("uy,nciyjx,vx->nciujv", matrix, blocks, matrix).reshape(images.shape) / 4
