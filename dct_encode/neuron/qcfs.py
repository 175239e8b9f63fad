"""The quantised activation that an ANN trains with, so that integrate-and-fire neurons can take its place."""

from typing import Any

import torch
from torch import Tensor, nn

from ..checks import checked_int
from ..torch_utils.modules import register_tensor
from .base import MIN_THRESHOLD, checked_threshold


class QCFS(nn.Module):
    """The quantisation clip-floor-shift activation, in place of a ReLU: [...] -> [...].

        y = threshold * round(clip(x / threshold, 0, 1) * levels) / levels

    That is what an integrate-and-fire neuron that starts at half its threshold sends in `levels` steps of a steady
    current x. The gradient is that of the clipping alone. `convert` puts that very neuron in its place, and `fit` takes
    models that are made with it.

    Args:
        levels: The number of steps that it stands for. Halves round down, as a neuron must exceed its threshold.
        threshold: The largest output, and the weight of a spike. 2 suits the output of a batch norm.
        learn_threshold: Train the threshold.

    Examples:
        >>> QCFS(levels=4, threshold=2.0)(torch.tensor([-1.0, 0.4, 1.2, 9.0]))
        tensor([0.0000, 0.5000, 1.0000, 2.0000])
    """

    threshold: Tensor

    def __init__(self, levels: int = 4, threshold: float = 2.0, *, learn_threshold: bool = False) -> None:
        super().__init__()
        # `fit` makes it a tensor [N] for a moment, to give each sample its own.
        self.levels: int | Tensor = checked_int("levels", levels)
        register_tensor(self, "threshold", checked_threshold(float(threshold)), learn_threshold)

    def forward(self, x: Tensor) -> Tensor:
        threshold = self.threshold.clamp(min=MIN_THRESHOLD)
        levels = self.levels if isinstance(self.levels, int) else self.levels.view(-1, *[1] * (x.ndim - 1))
        return _Quantise.apply(x, threshold, levels)

    def extra_repr(self) -> str:
        """The settings, for `print`."""
        return f"levels={self.levels}, threshold={self.threshold.item():g}"


class _Quantise(torch.autograd.Function):
    """Keeps only its input for the backward pass, where a chain of torch's operations would keep three tensors."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, threshold: Tensor, levels: Any) -> Tensor:
        return _quantised(x, threshold, levels)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, threshold, ctx.levels = inputs
        ctx.save_for_backward(x, threshold)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None]:
        x, threshold = ctx.saved_tensors
        # Arithmetic in place of comparisons, as compiled code is slow at storing a mask.
        passed = grad * torch.minimum(x, threshold - x).clamp(0, 1).ceil()
        if not ctx.needs_input_grad[1]:
            return passed, None, None
        return passed, (grad * _quantised(x, threshold, ctx.levels) - passed * x).sum() / threshold, None


def _quantised(x: Tensor, threshold: Tensor, levels: Any) -> Tensor:
    rate = (x.to(torch.promote_types(x.dtype, torch.float32)) / threshold).clamp_min_(0).clamp_max_(1)
    return rate.mul_(levels).sub_(0.5).ceil_().abs_().mul_(threshold / levels).to(x.dtype)
