"""Handle modules as users leave them: pruned, parametrised, hooked, and in any mode."""

import copy
import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)

_LOCKS: weakref.WeakKeyDictionary[nn.Module, threading.RLock] = weakref.WeakKeyDictionary()


def deep_copy(module: Module) -> Module:
    """`copy.deepcopy`, which alone refuses computed tensors, such as pruned weights or a neuron's state in training."""
    computed = (each for part in module.modules() for each in tensors_in(vars(part)) if not each.is_leaf)
    return copy.deepcopy(module, {id(each): each.detach().clone() for each in computed})


def tensors_in(value: Any) -> list[Tensor]:
    """Those inside tuples, lists and dicts."""
    if isinstance(value, tuple | list | dict):
        return [each for item in (value.values() if isinstance(value, dict) else value) for each in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


def device_of(module: nn.Module) -> torch.device:
    """Where the module keeps its weights."""
    return next((parameter.device for parameter in module.parameters()), torch.device("cpu"))


def require_finite(module: nn.Module) -> None:
    """Refuse weights that hold NaN or infinity. Rounding or an export would turn those into numbers."""
    flaws = {name: ~each.isfinite().all() for name, each in module.named_parameters()}
    for name, each in module.named_buffers():  # An attention mask holds minus infinity.
        flaws[name] = each.isnan().any() | (each == math.inf).any()
    if flaws and torch.stack([each.to(device_of(module)) for each in flaws.values()]).any():
        name = next(name for name, each in flaws.items() if each)
        raise ValueError(f"'{name}' holds NaN or infinity. Its training diverged; go back to earlier weights.")


def register_tensor(module: nn.Module, name: str, value: Tensor, learn: bool) -> None:
    """Keep `value` in the module's `state_dict`, as a parameter or a buffer."""
    if learn:
        module.register_parameter(name, nn.Parameter(value))
    else:
        module.register_buffer(name, value)


@contextmanager
def mode(net: nn.Module, training: bool) -> Iterator[None]:
    """Put the network in train or eval mode, and each module back afterwards."""
    before = {module: module.training for module in net.modules()}
    net.train(training)
    try:
        yield
    finally:
        for module, was_training in before.items():
            module.training = was_training


def exclusive(module: nn.Module) -> AbstractContextManager[Any]:
    """A lock for a module that keeps state while it runs. It is held outside, as a lock cannot be copied or pickled."""
    return nullcontext() if torch.compiler.is_compiling() else _LOCKS.setdefault(module, threading.RLock())
