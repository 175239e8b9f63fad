"""An accelerator called "gpu" that computes on the CPU, keeps CUDA's rules on mixing devices, and counts its work.

Importing this changes torch for good, so it needs a process of its own. As a script, it runs another script:

    python tests/device/standin.py examples/quickstart.py --device gpu
"""

import contextlib
import runpy
import sys
import traceback
from collections import Counter, defaultdict
from pathlib import Path

import torch
from torch.utils import backend_registration
from torch.utils._mode_utils import no_dispatch
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
TAKE_CPU_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
READ_VALUES = {
    *(aten._local_scalar_dense, aten.is_nonzero, aten.equal, aten.allclose),
    *(aten.nonzero, aten.masked_select, aten._unique2, aten._linalg_check_errors, aten.bincount),
}
NO_WORK = {
    *(aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten.new_empty_strided),
    *(aten._unsafe_view, aten.lift_fresh, aten._has_compatible_shallow_copy_type),
}
NOT_ON_MPS = {aten._assert_async, aten.kthvalue, aten._linalg_solve_ex, aten._linalg_svd, aten.linalg_pinv}


class Module(backend_registration._DummyBackendModule):
    """`torch.gpu`."""

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def device(self, device):
        return contextlib.nullcontext()

    def synchronize(self, device=None):
        note("syncs")


backend_registration._setup_privateuseone_for_python_backend("gpu", Module())
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device("gpu", 0)


class Work:
    """Totals of "launches", "syncs", "blocking uploads", "bytes up" and "bytes down". A download is also a sync."""

    def __init__(self):
        self._places = defaultdict(Counter)

    def __getitem__(self, kind):
        return self._places[kind].total()

    def __repr__(self):
        return repr({kind: places.most_common(8) for kind, places in self._places.items()})


_counting = []
_rules = {"mps": False}


@contextlib.contextmanager
def counted():
    _counting.append(Work())
    try:
        yield _counting[-1]
    finally:
        _counting.pop()


@contextlib.contextmanager
def as_strict_as_mps():
    """No float64, and none of the operations that MPS lacks in some supported version of torch."""
    _rules["mps"] = True
    try:
        yield
    finally:
        _rules["mps"] = False


def note(kind, amount=1, place=None):
    for work in _counting:
        work._places[kind][place or _caller()] += amount


def _caller():
    for frame, line in traceback.walk_stack(None):
        if frame.f_globals.get("__name__", "").startswith(("dct_encode", "common")):
            return f"{Path(frame.f_code.co_filename).name}:{line}"
    return "elsewhere"


def _note_copy(source, is_upload, non_blocking):
    note("bytes up" if is_upload else "bytes down", source.nbytes)
    if not (is_upload and non_blocking):
        note("blocking uploads" if is_upload else "syncs")


class OnDevice(torch.Tensor):
    """Wraps the CPU tensor that holds its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if _rules["mps"] and held.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        geometry = held.shape, held.stride(), held.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(cls, *geometry, dtype=held.dtype, device=DEVICE)
        tensor.held = held
        return tensor

    def __tensor_flatten__(self):
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(parts, *unused):
        return OnDevice(parts["held"])

    def __repr__(self):
        return f"on gpu: {self.held}"

    def __format__(self, spec):
        return repr(self) if self.ndim else format(self.item(), spec)

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        is_parameter = isinstance(self, torch.nn.Parameter)
        return memo.setdefault(id(self), torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def data_ptr(self):
        return self.held.data_ptr()

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("A tensor on gpu:0 cannot become an array. Copy it to the CPU first.")
        return self.detach().cpu().numpy()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        stays = (kwargs.get("device") or DEVICE).type == "gpu"
        _check_and_count(operation, args, kwargs, tensors, stays)
        plain_args, plain_kwargs = tree_map_only(OnDevice, lambda each: each.held, (args, kwargs))
        if stays and kwargs.get("device"):
            plain_kwargs["device"] = torch.device("cpu")
        if operation.overloadpacket is aten._to_copy:
            plain_kwargs.pop("non_blocking", None)
        with torch.no_grad():
            result = operation(*plain_args, **plain_kwargs)
        if operation.overloadpacket is aten.copy_:
            return args[0]
        if not stays:
            return result
        changed = {
            id(each.held): each for each in tensors if isinstance(each, OnDevice) and operation._schema.is_mutable
        }
        for each in changed.values():
            _follow_geometry(each)
        return tree_map_only(
            torch.Tensor, lambda each: changed[id(each)] if id(each) in changed else OnDevice(each), result
        )


def _check_and_count(operation, args, kwargs, tensors, stays):
    name = operation.overloadpacket
    on_cpu = [each for each in tensors if not isinstance(each, OnDevice)]
    if _rules["mps"] and name in NOT_ON_MPS:
        raise NotImplementedError(f"This device has no {name}.")
    if name is aten.copy_ and on_cpu:
        _note_copy(args[0], isinstance(args[0], OnDevice), args[2] if len(args) > 2 else False)
        return
    if name in TAKE_CPU_INDICES and isinstance(args[0], OnDevice):
        for index in filter(torch.is_tensor, args[1]):
            if not isinstance(index, OnDevice):
                _note_copy(index, is_upload=True, non_blocking=False)
            elif index.dtype == torch.bool:
                note("syncs")
    elif on_cpu and name not in NO_WORK:
        writes_to_cpu = operation._schema.is_mutable and args[0] is on_cpu[0]
        if writes_to_cpu or any(each.ndim for each in on_cpu):  # A CPU number may go along.
            raise RuntimeError(f"Expected all tensors on one device, but {operation} got gpu:0 and cpu.")
    if name in READ_VALUES:
        note("syncs")
    elif not stays and name not in NO_WORK:
        _note_copy(args[0], is_upload=False, non_blocking=False)
    elif not (operation.is_view or name in NO_WORK):
        note("launches", place=str(name))


def _follow_geometry(tensor):
    """After an operation that resized or restrided the held tensor in place."""
    held = tensor.held
    if (tensor.shape, tensor.stride()) != (held.shape, held.stride()):
        with no_dispatch(), torch._C._PreserveDispatchKeyGuard():
            torch._C._set_meta_in_tls_dispatch_include(True)
            storage = tensor.untyped_storage()
            aten.set_.source_Storage_storage_offset(tensor, storage, held.storage_offset(), held.shape, held.stride())


# What starts from no tensor of ours does not reach `__torch_dispatch__`.
def _empty(size, dtype=None, memory_format=None, **unused):
    return OnDevice(torch.empty(size, dtype=dtype, memory_format=memory_format))


def _empty_strided(size, stride, dtype=None, **unused):
    return OnDevice(torch.empty_strided(size, stride, dtype=dtype))


def _from_numbers(source, target, non_blocking=False):
    _note_copy(target, is_upload=True, non_blocking=non_blocking)
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


def _matmul_under_autocast(left, right):
    dtype = torch.get_autocast_dtype("gpu")
    with torch.autocast("gpu", enabled=False):
        return left @ right if left.dtype == torch.float64 else left.to(dtype) @ right.to(dtype)


_others = torch.library.Library("_", "IMPL")
_others.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
_library = torch.library.Library("aten", "IMPL")
_library.impl("empty.memory_format", _empty, "PrivateUse1")
_library.impl("empty_strided", _empty_strided, "PrivateUse1")
_library.impl("matmul", _matmul_under_autocast, "AutocastPrivateUse1")
_library.impl("_copy_from", _from_numbers, "PrivateUse1")

if __name__ == "__main__":
    del sys.argv[0]
    sys.path.insert(0, str(Path(sys.argv[0]).parent))
    with counted() as work:
        runpy.run_path(sys.argv[0], run_name="__main__")
    print(f"launches on the stand-in: {work['launches']}")
