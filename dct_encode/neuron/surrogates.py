"""Surrogate gradients: the slope that training gives a spike in place of that of a step."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..torch_utils.internals import is_exported, is_transformed

GAMMA = 0.3  # The height of the paper's triangle.


class Shape(NamedTuple):
    """A slope that is 1 at 0 and falls to both sides."""

    slope: Callable[[Tensor], Tensor]
    integral: Callable[[Tensor], Tensor]
    inverse: Callable[[float], float]  # How far from 0 the slope has this value.


def _triangle_integral(z: Tensor) -> Tensor:
    near = z.clamp(-1, 1)
    return near - near * near.abs() / 2


SHAPES = {
    "triangle": Shape(lambda z: (1 - z.abs()).clamp(min=0), _triangle_integral, lambda y: 1 - y),
    "arctangent": Shape(lambda z: 1 / (1 + z * z), torch.atan, lambda y: math.sqrt(1 / y - 1)),
    "sigmoid": Shape(
        lambda z: 4 * z.sigmoid() * (-z).sigmoid(), lambda z: 4 * z.sigmoid(), lambda y: 2 * math.acosh(y**-0.5)
    ),
    "fast sigmoid": Shape(lambda z: 1 / (1 + z.abs()) ** 2, lambda z: z / (1 + z.abs()), lambda y: y**-0.5 - 1),
}


class Surrogate(NamedTuple):
    """A spike's slope is `height * shape(sharpness * (u - threshold))`. The defaults are the paper's.

    Attributes:
        shape: One of `SHAPES`. Any other name is that of a surrogate that we lack, with which training is an error.
        is_relative: The membrane u is counted in thresholds.
    """

    shape: str = "triangle"
    sharpness: float = 1.0
    height: float = GAMMA
    is_relative: bool = True


def fire(
    excess: Tensor, threshold: Tensor | float, gamma: float, shape: str = "triangle", sharpness: float = 1.0
) -> Tensor:
    """1 where `excess = u - threshold` is above 0. Its slope is `gamma * shape(sharpness * ratio) / threshold`."""
    ratio = excess / threshold
    if shape not in SHAPES or not (is_transformed() or torch.jit.is_tracing() or is_exported()):
        return _Spike.apply(ratio, gamma, shape, sharpness)
    # The same in plain operations, which cost more but can be transformed in any way.
    ramp = gamma / sharpness * SHAPES[shape].integral(sharpness * ratio)
    return (ratio > 0).to(ratio.dtype) + (ramp - ramp.detach())


class _Spike(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(ratio: Tensor, gamma: float, shape: str, sharpness: float) -> Tensor:
        return (ratio > 0).to(ratio.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ratio, ctx.gamma, ctx.shape, ctx.sharpness = inputs
        ctx.save_for_backward(ratio)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        if ctx.shape not in SHAPES:
            raise ValueError(
                f"Cannot train with the surrogate gradient {ctx.shape}. Give the module's neurons an arctangent, "
                "sigmoid or fast sigmoid, which leaves their spikes as they are, and import it again."
            )
        (ratio,) = ctx.saved_tensors
        z = ratio if ctx.sharpness == 1 else ctx.sharpness * ratio
        return grad * ctx.gamma * SHAPES[ctx.shape].slope(z), None, None, None


@torch.enable_grad()
def measured(function: Callable[[Tensor], Tensor]) -> Surrogate:
    """A framework's surrogate as one of ours. Its gradient is measured, since a closure tells nothing else."""
    distances = torch.logspace(-6, 3, 91, device="cpu")
    excess = torch.cat([distances.new_full((1,), 1e-20), distances, -distances]).requires_grad_()
    with torch.random.fork_rng([]):
        spikes = function(excess)
    name = getattr(function, "__qualname__", type(function).__name__).partition(".<locals>")[0]
    unknown = Surrogate(repr(name))
    if not spikes.requires_grad:
        return unknown
    # Far from the threshold, snnTorch's sigmoid overflows.
    slopes = torch.autograd.grad(spikes.sum(), excess)[0].nan_to_num(0, 0, 0)
    height = float(slopes[0])
    shares = slopes[1 : 1 + len(distances)] / height
    halfway = int((shares - 0.5).abs().argmin())
    if not (height > 0 and 0 < shares[halfway] < 1):
        return unknown
    for shape, (slope, _, inverse) in SHAPES.items():
        sharpness = inverse(float(shares[halfway])) / float(distances[halfway])
        if torch.allclose(slopes / height, slope(sharpness * excess.detach()), atol=1e-4):
            return Surrogate(shape, sharpness, height, is_relative=False)
    return unknown
