"""Muon for the convolutions, which learns in far fewer epochs than SGD or Adam, and AdamW for the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode

from .precision import CPU_HAS_BFLOAT16


class KernelAsMatrix(nn.Module):
    """Stores a 3x3 kernel as a matrix, the only shape that Muon takes."""

    def forward(self, matrix: Tensor) -> Tensor:
        return matrix.unflatten(1, (3, 3, -1)).permute(0, 3, 1, 2)

    def right_inverse(self, kernel: Tensor) -> Tensor:
        return kernel.permute(0, 2, 3, 1).flatten(1)


class _KeepPrecision(TorchFunctionMode):
    """Within it, `x.bfloat16()` only copies."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return (Tensor.clone if func is Tensor.bfloat16 else func)(*args, **kwargs or {})


def _float32_muon() -> type[torch.optim.Muon]:
    """torch's Muon always orthogonalises in bfloat16, which is several times slower on a CPU without it."""

    class Float32Muon(torch.optim.Muon):  # Not at import: torch before 2.9 has no Muon, and runs the other examples.
        def step(self, closure: Any = None) -> Any:
            with _KeepPrecision():
                return super().step(closure)

    return Float32Muon


@contextmanager
def muon(model: nn.Module, lr: float = 0.02, weight_decay: float = 0.06) -> Iterator[list[Optimizer]]:
    """The two optimisers. Within the block, the model's 3x3 kernels are stored as matrices."""
    convs = [layer for layer in model.modules() if isinstance(layer, nn.Conv2d)]
    for conv in convs:
        parametrize.register_parametrization(conv, "weight", KernelAsMatrix())
    kernels = [conv.parametrizations.weight.original for conv in convs]
    others = [parameter for parameter in model.parameters() if all(parameter is not kernel for kernel in kernels)]
    kind = _float32_muon() if kernels[0].is_cpu and not CPU_HAS_BFLOAT16 else torch.optim.Muon
    yield [
        kind(kernels, lr=lr, weight_decay=weight_decay, momentum=0.9, ns_steps=4),
        torch.optim.AdamW(others, lr=lr / 4, weight_decay=0.01),
    ]
    for conv in convs:
        parametrize.remove_parametrizations(conv, "weight")
