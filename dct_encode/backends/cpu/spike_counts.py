"""Spikes as bytes, on their way from a kernel of neurons to the weights that read them."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .kernels import memory


class SpikeCounts(NamedTuple):
    """The float32 tensor `values * scale`, which is never written.

    Integers carry no gradient, so it flows through `grad_proxy`: a float tensor of the same shape that takes no memory.
    """

    values: Tensor
    scale: float
    grad_proxy: Tensor | None = None

    @staticmethod
    def of(x: Tensor | SpikeCounts) -> SpikeCounts:
        """Any input of a weighted layer in this form. A float tensor is its own `values`."""
        if isinstance(x, SpikeCounts):
            return x
        return SpikeCounts(x.detach(), 1, x) if x.requires_grad else SpikeCounts(x, 1)

    def floats(self) -> Tensor:
        """The tensor itself."""
        return to_floats(self.values, self.scale) if self.grad_proxy is None else _Written.apply(*self)

    def mean(self) -> Tensor:
        """The mean of the tensor."""
        mean = self.values.sum() * (self.scale / self.values.numel())
        return mean if self.grad_proxy is None else mean + self.grad_proxy.mean()  # It holds zeros.

    def flattened(self) -> SpikeCounts:
        """[T, N, ...] -> [T, N, features]."""
        return SpikeCounts(
            self.values.flatten(2), self.scale, None if self.grad_proxy is None else self.grad_proxy.flatten(2)
        )


def as_floats(x: Tensor | SpikeCounts) -> Tensor:
    """What any stage gave, as any layer takes it."""
    return x.floats() if isinstance(x, SpikeCounts) else x


def to_floats(values: Tensor, scale: float, dtype: torch.dtype = torch.float32) -> Tensor:
    """`values * scale`, in the same memory layout."""
    if values.dtype == dtype and scale == 1:
        return values
    order = sorted(range(values.ndim), key=values.stride, reverse=True)
    out = memory.empty([values.shape[axis] for axis in order], dtype).movedim(tuple(range(values.ndim)), order)
    out.copy_(values)
    return out if scale == 1 else out.mul_(scale)


class _Written(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, scale: float, grad_proxy: Tensor) -> Tensor:
        return to_floats(values, scale).detach()  # Not a view, which could not be changed in place.

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None, Tensor]:
        return None, None, grad
