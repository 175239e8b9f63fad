"""Use a kernel only once it has matched the reference on the device at hand."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar

import torch

from ...support.checks import advise
from ...support.modes import is_captured
from .launching import KernelError

Result = TypeVar("Result")

_matched: set[tuple[str, torch.device, Hashable]] = set()
_failed: set[tuple[str, torch.device]] = set()


def in_use() -> list[str]:
    """The kernels that have passed their check, and have not failed since."""
    return sorted({name for name, device, _ in _matched if (name, device) not in _failed})


def if_trusted(
    name: str, device: torch.device, variant: Hashable, matches: Callable[[], bool], run: Callable[[], Result]
) -> Result | None:
    """`run()`, or None if the kernel is not to be used. Each variant's first use calls `matches`."""
    if (name, device) in _failed:
        return None
    try:
        if (name, device, variant) not in _matched:
            if is_captured(device):  # A CUDA graph cannot hold a comparison on the host.
                return None
            # The hooks hide the trial from a surrounding `checkpoint`, which would miss it when it recomputes.
            hooks = torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, lambda tensor: tensor)
            with torch.inference_mode(False), torch.enable_grad(), hooks:
                if not matches():
                    raise KernelError("its result differs from the reference's")
            _matched.add((name, device, variant))
        return run()
    except KernelError as error:
        _failed.add((name, device))
        advise(
            f"The Triton kernel for {name} does not work on {device} ({error}), so slower torch code gives the same "
            "results. Check that Triton's version is the one that torch asks for, and that a C compiler is installed."
        )
        return None
