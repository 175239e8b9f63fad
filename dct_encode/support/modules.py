"""Handle modules as users leave them: pruned, parametrised, hooked, and in any mode."""

from __future__ import annotations

import copy
import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

Module = TypeVar("Module", bound=nn.Module)

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = tuple(f"_global{hooks}" for hooks in _HOOKS)
_LOCKS: weakref.WeakKeyDictionary[nn.Module, threading.RLock] = weakref.WeakKeyDictionary()


def deep_copy(module: Module) -> Module:
    """`copy.deepcopy`, which alone refuses the computed weights that pruning and the old `weight_norm` leave."""
    computed = (value for part in module.modules() for value in vars(part).values() if isinstance(value, Tensor))
    return copy.deepcopy(module, {id(value): value.detach().clone() for value in computed if not value.is_leaf})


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


def current_value(module: nn.Module, name: str) -> Any:
    """The attribute as the next call will see it. What a hook computes is stale until then."""
    for hook in module._forward_pre_hooks.values():
        if isinstance(hook, BasePruningMethod) and hook._tensor_name == name:
            return hook.apply_mask(module)
        if isinstance(hook, WeightNorm) and hook.name == name:
            return hook.compute_weight(module)
        if isinstance(hook, SpectralNorm) and hook.name == name:
            return hook.compute_weight(module, do_power_iteration=False)
    return getattr(module, name)


def has_own_hooks(module: nn.Module) -> bool:
    """Whether a hook that `current_value` does not know could change the module's output."""
    known = BasePruningMethod | WeightNorm | SpectralNorm
    return bool(module._forward_hooks) or not all(
        isinstance(hook, known) for hook in module._forward_pre_hooks.values()
    )


def is_watched(module: nn.Module) -> bool:
    """Whether a hook or a replaced `forward` would notice that the module was not called."""
    own = vars(module)
    everyones = vars(nn.modules.module)
    return "forward" in own or any(map(own.get, _HOOKS)) or any(map(everyones.get, _GLOBAL_HOOKS))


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
