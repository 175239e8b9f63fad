"""The modes that torch may be in when the library is called."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch.autograd import forward_ad

Build = TypeVar("Build", bound=Callable[..., Any])


def is_traced() -> bool:
    """Whether a graph is being recorded, which sees a kernel only as a registered operator."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    keys = torch._C._TorchDispatchModeKey
    return any(torch._C._get_dispatch_mode(key) is not None for key in (keys.FAKE, keys.PROXY))


def is_exported() -> bool:
    """Whether the graph being recorded is to leave Python, and so must hold torch's own operations alone."""
    if not is_traced():
        return False
    return getattr(torch.compiler, "is_exporting", bool)() or (
        torch.jit.is_tracing() and torch.onnx.is_in_onnx_export()
    )


def is_transformed() -> bool:
    """Whether tensors may be wrapped by `torch.func` or carry tangents, so that only torch's operations suit them."""
    if torch.compiler.is_compiling():
        return False
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_captured(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded, within which no value can be read."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def operations_are_watched() -> bool:
    """Whether a dispatch mode, such as torch's counter of operations, expects to see each of torch's calls."""
    return bool(torch._C._len_torch_dispatch_stack())


def saved_tensors_are_hooked() -> bool:
    """Whether a hook would receive, and might keep, what is saved for the backward pass."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


def without_autocast(function: Build) -> Build:
    """Keep a function's matrix products in full precision. Its first argument says on which device they are."""

    @wraps(function)
    def precise(x: torch.Tensor, *arguments: Any, **options: Any) -> Any:
        is_on = not x.is_meta and torch.is_autocast_enabled(x.device.type)
        with torch.autocast(x.device.type, enabled=False) if is_on else nullcontext():
            return function(x, *arguments, **options)

    return cast(Build, precise)


@contextmanager
def fitting() -> Iterator[None]:
    """Full precision, no gradients, and results that can be trained later, whatever the caller has switched on."""
    with ExitStack() as stack:
        for device in ("cpu", "cuda", "mps", "xpu", torch._C._get_privateuse1_backend_name()):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        yield
