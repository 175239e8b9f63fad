"""Lay tensors out for a kernel, and launch it."""

from __future__ import annotations

import importlib
import math
from contextlib import nullcontext
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...support.modes import is_traced, is_transformed

DEVICE_TYPES = {"cuda"}  # torch calls AMD's GPUs so too.
DTYPES = (torch.float32, torch.float16, torch.bfloat16)
BLOCK = 512
OPTIONS = {"num_warps": 4, "enable_fp_fusion": False}  # A fused multiply-add rounds otherwise than the reference.
MOST_INT32 = 2**31 - 1


class KernelError(RuntimeError):
    """Triton could not compile or start a kernel."""


def accepts(x: Tensor) -> bool:
    """Whether a kernel can take this tensor. Under `torch.compile`, the compiler fuses the reference instead."""
    if x.device.type not in DEVICE_TYPES or x.dtype != torch.float32 or not x.numel():
        return False
    return not is_traced() and not is_transformed() and _triton_is_installed()


@cache
def _triton_is_installed() -> bool:
    try:
        importlib.import_module("triton")
    except (ImportError, OSError):
        return False
    return True


class Pattern(NamedTuple):
    """Values that broadcast over a step. Neuron i, in memory order, has value number `i // repeats % number`."""

    values: Tensor
    repeats: int
    number: int


class Layout:
    """The order in memory of one step of x [T, ...], such as channels last. A kernel's tensors all have it."""

    def __init__(self, x: Tensor) -> None:
        self.shape = x.shape[1:]
        self.size = self.shape.numel()
        self._device = x.device
        self._axes = sorted(range(x.ndim - 1), key=x[0].stride, reverse=True)  # From the outermost.
        self._strides = [0] * len(self.shape)
        for place, axis in enumerate(self._axes):
            self._strides[axis] = math.prod(self.shape[inner] for inner in self._axes[place + 1 :])

    def empty(self, steps: int | None = None, dtype: torch.dtype = torch.float32) -> Tensor:
        """[steps, ...], or one step without that axis."""
        if steps is None:
            return torch.empty_strided(self.shape, self._strides, dtype=dtype, device=self._device)
        return torch.empty_strided((steps, *self.shape), (self.size, *self._strides), dtype=dtype, device=self._device)

    def of_steps(self, x: Tensor) -> Tensor:
        """x [T, ...], or a copy, with each step in this order. The steps may be any distance apart."""
        return x if x[0].permute(self._axes).is_contiguous() else self.empty(len(x), x.dtype).copy_(x)

    def pattern(self, values: Tensor) -> Pattern:
        """Without a copy, if the values vary along neighbouring axes alone."""
        spread = values.float().expand(self.shape).permute(self._axes)
        varying = [axis for axis in range(spread.ndim) if spread.shape[axis] > 1 and spread.stride(axis)]
        if not varying:
            return Pattern(spread, 1, 1)
        core = spread[tuple(slice(None) if varying[0] <= axis <= varying[-1] else 0 for axis in range(spread.ndim))]
        return Pattern(core.contiguous(), spread.shape[varying[-1] + 1 :].numel(), core.numel())


def launch(name: str, x: Tensor, size: int, *arguments: Any, **flags: bool) -> None:
    """Run a kernel of `kernels.py` on the device of x, with a program for each block of `size` neurons."""
    flat = [part for each in arguments for part in (each if isinstance(each, Pattern) else [each])]
    try:
        kernel = getattr(importlib.import_module(".kernels", __package__), name)
        with torch.cuda.device(x.device) if x.is_cuda else nullcontext():
            kernel[(-(-size // BLOCK),)](size, *flat, **flags, WIDE=size + BLOCK > MOST_INT32, BLOCK=BLOCK, **OPTIONS)
    except Exception as error:  # Triton, its C compiler and the driver each have errors of their own.
        raise KernelError(f"{error!r:.300}") from error
