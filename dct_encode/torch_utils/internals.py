"""The modes that torch may be in, and the hooks on a module. Every private name of torch's is read here.

If a later torch drops one of those names, `ALL_FOUND` is False, and the plain torch code runs in place of the kernels.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

Function = TypeVar("Function", bound=Callable[..., Any])

_missing: list[str] = []


def _private(path: str, stand_in: Any) -> Any:
    try:
        return operator.attrgetter(path)(torch)
    except AttributeError:
        _missing.append(path)
        return stand_in


_TRACING_MODES = [_private(f"_C._TorchDispatchModeKey.{name}", None) for name in ("FAKE", "PROXY")]
_dispatch_mode = _private("_C._get_dispatch_mode", lambda key: None)
_dispatch_stack_length = _private("_C._len_torch_dispatch_stack", lambda: 0)
_is_in_functorch = _private("_C._are_functorch_transforms_active", lambda: False)
_plugin_device = _private("_C._get_privateuse1_backend_name", lambda: "cpu")
_private("autograd.forward_ad._current_level", None)
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = [_private(f"nn.modules.module._global{name}", {}) for name in _HOOKS]
_missing += {*_HOOKS, "_parameters", "_buffers"} - vars(nn.Module()).keys()
ALL_FOUND = not _missing


def is_traced() -> bool:
    """Whether a graph is being recorded, which sees a kernel only as a registered operator."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return any(key is not None and _dispatch_mode(key) is not None for key in _TRACING_MODES)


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
    return _is_in_functorch() or getattr(forward_ad, "_current_level", -1) >= 0


def is_captured(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded, within which no value can be read."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def has_dispatch_mode() -> bool:
    """Whether a dispatch mode, such as torch's counter of operations, expects to see each of torch's calls."""
    return bool(_dispatch_stack_length())


def without_autocast(function: Function) -> Function:
    """Keep a function's matrix products in full precision. Its first argument says on which device they are."""

    @wraps(function)
    def precise(x: torch.Tensor, *arguments: Any, **options: Any) -> Any:
        is_on = not x.is_meta and torch.is_autocast_enabled(x.device.type)
        with torch.autocast(x.device.type, enabled=False) if is_on else nullcontext():
            return function(x, *arguments, **options)

    return cast(Function, precise)


@contextmanager
def calibrating() -> Iterator[None]:
    """Full precision, no gradients, and results that can be trained later, whatever the caller has switched on."""
    with ExitStack() as stack:
        for device in ("cpu", "cuda", "mps", "xpu", _plugin_device()):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        yield


def constant_when_compiled(function: Function) -> Function:
    """What `torch.compiler.assume_constant_result` does, without the seconds it takes to import the compiler."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def is_compiled(module: nn.Module) -> bool:
    """Whether it is the wrapper that `torch.compile` puts around a module."""
    return hasattr(module, "_orig_mod")


def version_of(x: Tensor) -> int | None:
    """A number that each change in place raises, if torch keeps one for this tensor."""
    return None if x.is_inference() else getattr(x, "_version", None)


def has_hooks(module: nn.Module) -> bool:
    """Whether a hook or a replaced `forward` would notice that the module was not called."""
    own = vars(module)
    return "forward" in own or any(_GLOBAL_HOOKS) or not ALL_FOUND or any(map(own.get, _HOOKS))


def fingerprint(layer: nn.Module) -> list[Any]:
    """Differs after any change to a layer on the CPU, but for new values in a weight matrix's own memory.

    It holds the values of biases and thresholds, since a write through `.data` or NumPy raises no version. Of
    other attributes it holds the identity, so keep those alive for as long as it is compared.
    """
    own = vars(layer)
    marks = [layer, type(layer), has_hooks(layer), *map(id, own.values())]
    for each in (*own["_parameters"].values(), *own["_buffers"].values()):
        if type(each) in (Tensor, nn.Parameter) and each.layout == torch.strided and each.is_cpu:
            marks += each.data_ptr(), each.shape, each.dtype, each.stride() if each.ndim > 1 else each.tolist()
        else:
            marks.append(id(each))
    return marks


def has_user_hooks(module: nn.Module) -> bool:
    """Whether a hook that `current_value` does not know could change the module's output."""
    known = BasePruningMethod | WeightNorm | SpectralNorm
    return bool(vars(module).get("_forward_hooks")) or not all(isinstance(each, known) for each in _pre_hooks(module))


def current_value(module: nn.Module, name: str) -> Any:
    """The attribute as the next call will see it. What a hook computes is stale until then."""
    for hook in _pre_hooks(module):
        if isinstance(hook, BasePruningMethod) and vars(hook).get("_tensor_name") == name:
            return hook.apply_mask(module)
        if isinstance(hook, WeightNorm) and hook.name == name:
            return hook.compute_weight(module)
        if isinstance(hook, SpectralNorm) and hook.name == name:
            return hook.compute_weight(module, do_power_iteration=False)
    return getattr(module, name)


def _pre_hooks(module: nn.Module) -> Iterable[Any]:
    return vars(module).get("_forward_pre_hooks", {}).values()
