"""Precision, values for each channel, and a cache for tables on a device."""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from functools import cache, wraps
from typing import Any, cast

import torch
from torch import Tensor

from .internals import Function, is_traced, is_transformed

MAX_ENTRIES = 16
MAX_BYTES = 2**24  # For each function, beside its latest result.


def widen(x: Tensor) -> Tensor:
    """float64 as it is, and everything else as float32: half precision loses small currents."""
    return x if x.dtype in (torch.float32, torch.float64) else x.float()


def widened_like(x: Tensor) -> Tensor:
    """A tensor with the shape, dtype and device of `widen(x)`, at no cost. Its values may be anything."""
    return x if x.dtype in (torch.float32, torch.float64) else x.new_empty((), dtype=torch.float32).expand(x.shape)


def narrow(spikes: Tensor, like: Tensor) -> Tensor:
    """Undo `widen`: spikes in the dtype of the float input `like`. Those of integer input stay float32."""
    return spikes.to(like.dtype) if like.is_floating_point() else spikes


def widest_dtype(x: Tensor) -> torch.dtype:
    """float64, or the dtype of x on a device without that."""
    return torch.float64 if has_float64(x.device) else x.dtype


def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none, nor have some other accelerators."""
    return device.type in ("cpu", "cuda", "meta") or (device.type != "mps" and _computes_in_float64(device))


@cache
def _computes_in_float64(device: torch.device) -> bool:
    try:
        torch.ones(1, dtype=torch.float64, device=device).mul_(2)
    except (RuntimeError, TypeError):
        return False
    return True


PerChannel = float | Sequence[float] | Tensor


def channel_values(name: str, values: PerChannel) -> Tensor:
    """A finite number or one per channel, as a new tensor of shape [] or [C]."""
    tensor = torch.as_tensor(values).detach().clone()
    if tensor.ndim and tensor.numel() != max(tensor.shape):
        raise ValueError(f"{name} must be a number or one per channel, but got shape {list(tensor.shape)}.")
    if not tensor.numel() or not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, but got {values}.")
    return widen(tensor.flatten() if tensor.ndim else tensor)


def per_channel(values: Tensor, shape: Sequence[int]) -> Tensor:
    """Shape one value, or one per channel, to broadcast over a step of shape [N, C, ...]."""
    if values.numel() == 1:
        return values.reshape(())
    if len(shape) < 2 or shape[1] != len(values):
        raise ValueError(
            f"There are values for {len(values)} channels, so each step must be [N, {len(values)}, ...], "
            f"but it is {list(shape)}."
        )
    return values.reshape([-1] + [1] * (len(shape) - 2))


def cached_tables(build: Function) -> Function:
    """Remember a function's tensors, except the fake or wrapped ones that it makes for a tracer or `torch.func`."""
    kept: OrderedDict[tuple[Any, ...], tuple[Any, int]] = OrderedDict()
    lock = threading.Lock()

    @wraps(build)
    def tables(*arguments: Any) -> Any:
        if is_traced() or is_transformed():
            return build(*arguments)
        if entry := kept.get(arguments):
            return entry[0]
        with torch.inference_mode(False):  # They may later meet autograd.
            result = build(*arguments)
        with lock:
            while len(kept) >= MAX_ENTRIES or sum(size for _, size in kept.values()) > MAX_BYTES:
                kept.popitem(last=False)
            kept[arguments] = result, _bytes_in(result)
        return result

    return cast(Function, tables)


def _bytes_in(value: Any) -> int:
    if hasattr(value, "nbytes"):
        return value.nbytes
    parts = value if isinstance(value, tuple | list) else getattr(value, "__dict__", {}).values()
    return sum(map(_bytes_in, parts))


def upload(x: Tensor, device: torch.device) -> Tensor:
    """`x.to(device)`, without waiting for a GPU's earlier work. On MPS, the source could be freed before it is read."""
    if x.dtype == torch.float64 and x.device != device and not has_float64(device):
        x = x.float()
    return x.to(device, non_blocking=x.is_cpu and device.type != "mps")
