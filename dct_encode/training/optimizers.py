"""Optimisers and mixed precision. Muon learns convolutions in far fewer epochs than SGD or Adam."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode

from ..torch_utils.modules import device_of

# Older versions of torch do not say.
_CAPABILITIES: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
CPU_HAS_BFLOAT16 = any(found for name, found in _CAPABILITIES.items() if "bf16" in name)
ADAM_RATE = 0.15  # Where torch has no Muon, AdamW gets this share of its rate.


def bfloat16_where_fast(device: torch.device) -> torch.autocast:
    """Autocast on a CPU or CUDA card with bfloat16 instructions. On others it is slower than float32."""
    has_bfloat16 = device.type == "cpu" and CPU_HAS_BFLOAT16
    if device.type == "cuda":
        has_bfloat16 = torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.autocast(device.type, torch.bfloat16, enabled=has_bfloat16)


class KernelAsMatrix(nn.Module):
    """Stores a kernel [out, in, H, W] as a matrix, the only shape that Muon takes."""

    def __init__(self, kernel_size: tuple[int, ...]) -> None:
        super().__init__()
        self.kernel_size = kernel_size

    def forward(self, matrix: Tensor) -> Tensor:
        return matrix.unflatten(1, (*self.kernel_size, -1)).permute(0, 3, 1, 2)

    def right_inverse(self, kernel: Tensor) -> Tensor:
        return kernel.permute(0, 2, 3, 1).flatten(1).clone()


class _KeepPrecision(TorchFunctionMode):
    """Within it, `x.bfloat16()` only copies."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return (Tensor.clone if func is Tensor.bfloat16 else func)(*args, **kwargs or {})


def _float32_muon() -> "type[torch.optim.Muon]":
    """torch's Muon always orthogonalises in bfloat16, which is several times slower on a CPU without it."""

    class Float32Muon(torch.optim.Muon):  # Not at import: torch before 2.9 has no Muon.
        def step(self, closure: Any = None) -> Any:
            with _KeepPrecision():
                return super().step(closure)

    return Float32Muon


@contextmanager
def muon(model: nn.Module, lr: float = 0.02, weight_decay: float = 0.06) -> Iterator[list[Optimizer]]:
    """Muon for the convolutions, and AdamW for the rest. Within the block, the kernels are stored as matrices."""
    convs = [layer for layer in model.modules() if isinstance(layer, nn.Conv2d) and _is_plain(layer)]
    for conv in convs:
        parametrize.register_parametrization(conv, "weight", KernelAsMatrix(conv.kernel_size))
    kernels = [conv.get_parameter("parametrizations.weight.original") for conv in convs]
    others = [parameter for parameter in model.parameters() if all(parameter is not kernel for kernel in kernels)]
    optimizers: list[Optimizer] = [for_kernels(kernels, lr, weight_decay)] if kernels else []
    if others:
        optimizers.append(torch.optim.AdamW(others, lr=lr / 4, weight_decay=0.01))
    try:
        yield optimizers
    finally:
        for conv in convs:
            kernel = conv.weight.detach().clone()
            parametrize.remove_parametrizations(conv, "weight", leave_parametrized=False)
            conv.weight = nn.Parameter(kernel)


def _is_plain(conv: nn.Conv2d) -> bool:
    return isinstance(conv.weight, nn.Parameter) and conv.weight.requires_grad


def for_kernels(kernels: list[nn.Parameter], lr: float, weight_decay: float) -> Optimizer:
    """Muon in the device's faster precision, for kernels that are stored as matrices."""
    if not hasattr(torch.optim, "Muon"):
        return torch.optim.AdamW(kernels, lr=ADAM_RATE * lr, weight_decay=weight_decay)
    kind = _float32_muon() if kernels[0].is_cpu and not CPU_HAS_BFLOAT16 else torch.optim.Muon
    return kind(kernels, lr=lr, weight_decay=weight_decay, momentum=0.9, ns_steps=4)


def relative_adam(model: nn.Module, share: float) -> Optimizer:
    """Adam, with each tensor's rate a share of its typical value. Folding a norm leaves layers on unlike scales."""

    def size(tensor: Tensor) -> float:  # A learned leak may be one number, or the same in all channels.
        return float(tensor.std()) if tensor.amin() < tensor.amax() else float(tensor.abs().mean()) / 10

    groups = [{"params": [each], "lr": share * size(each.detach())} for each in model.parameters()]
    return torch.optim.Adam(groups, fused=device_of(model).type in ("cpu", "cuda"))
