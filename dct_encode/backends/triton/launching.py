"""Launch a kernel, but only once it has matched the reference on the device at hand."""

import importlib
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from ...checks import warn
from ...torch_utils.internals import is_captured, is_traced, is_transformed

DEVICE_TYPES = {"cuda"}  # torch calls AMD's GPUs so too.
DTYPES = (torch.float32, torch.float16, torch.bfloat16)
BLOCK = 512
OPTIONS = {"num_warps": 4, "enable_fp_fusion": False}  # A fused multiply-add rounds otherwise than the reference.
MAX_INT32 = 2**31 - 1

Result = TypeVar("Result")

_matched: set[tuple[str, torch.device, Hashable]] = set()
_failed: set[tuple[str, torch.device]] = set()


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


def launch(name: str, size: int, *arguments: Any) -> None:
    """Run a kernel of `kernels.py`, with a program for each block of `size` neurons."""
    start("kernels", name, -(-size // BLOCK), size, *arguments, WIDE=size + BLOCK > MAX_INT32, BLOCK=BLOCK, **OPTIONS)


def start(module: str, name: str, programs: int, *arguments: Any, **options: Any) -> None:
    """Run a kernel on the device of its tensors."""
    x = next(each for each in arguments if isinstance(each, Tensor))
    try:
        kernel = getattr(importlib.import_module(f".{module}", __package__), name)
        with torch.cuda.device(x.device) if x.is_cuda else nullcontext():
            kernel[(programs,)](*arguments, **options)
    except Exception as error:  # Triton, its C compiler and the driver each have errors of their own.
        raise KernelError(f"{error!r:.300}") from error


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
        warn(
            f"The Triton kernel for {name} does not work on {device} ({error}), so slower torch code gives the same "
            "results. Check that Triton's version is the one that torch asks for, and that a C compiler is installed."
        )
        return None
