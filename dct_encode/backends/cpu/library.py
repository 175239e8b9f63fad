"""Load the C kernels, and call them on torch's threads. kernels/kernel.h has the other side of this."""

import contextlib
import ctypes
import multiprocessing
import os
import struct
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...checks import warn
from ...torch_utils.internals import constant_when_compiled, is_exported, is_transformed

PATH = Path(__file__).parent / "kernels" / "library.so"  # setup.py compiles it.
WORK_PER_THREAD = 2**16  # Below about this many additions of a vector, waking a thread costs more than it saves.
MAX_VALUES = 2**32 - 1  # Of one tensor, as of any size that a kernel takes.

_BUFFERS = {"Floats": torch.float32, "Bytes": torch.int8, "Indices": torch.int64}
_FORMATS = {"Size": "I4x", "Flag": "?7x", "double": "d"} | dict.fromkeys(_BUFFERS, "QQ")
_DONE, _WRONG_SIZE, _OUT_OF_MEMORY, _NEEDS_TORCH = range(4)
_IMPORTING_PROCESS = os.getpid()


class NeedsTorchError(Exception):
    """A kernel met values that only torch handles, such as a NaN weight that silent inputs would hide."""


@cache
def _library() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(str(PATH))
    except OSError:
        warn(
            "dct_encode was installed without its C kernels, so it runs in plain torch, which is several times slower. "
            "To get them, install GCC or Clang, and repeat your pip install of dct_encode with the options "
            "--force-reinstall --no-deps --no-cache-dir."
        )
        return None


@constant_when_compiled
def is_loaded() -> bool:
    """Whether there are kernels. If not, the first call says how to get them."""
    return _library() is not None


def accepts(x: Tensor) -> bool:
    """Whether a kernel can take this tensor."""
    is_plain = x.is_cpu and x.dtype == torch.float32 and not (is_transformed() or is_exported())
    return is_plain and x.numel() > 0 and is_loaded() and (torch.compiler.is_compiling() or x.numel() <= MAX_VALUES)


def _symbol(name: str) -> Any:
    """The version for the widest vectors that torch uses on this CPU."""
    capability = torch.backends.cpu.get_cpu_capability().lower()
    return getattr(_library(), f"{name}_{capability if capability in ('avx2', 'avx512') else 'default'}")


@cache
def vector_bytes() -> int:
    """The width of the kernels' vectors."""
    return ctypes.cast(_symbol("vector_bytes"), ctypes.POINTER(ctypes.c_int64))[0]


def _fields(name: str) -> dict[str, str]:
    """The type of each field of a C struct, from text such as "Size steps, neurons; struct convolution conv;"."""
    text = ctypes.cast(_symbol(f"{name}_text"), ctypes.POINTER(ctypes.c_char_p))[0].decode()
    fields: dict[str, str] = {}
    for declaration in text.replace(",", " ").split(";")[:-1]:
        kind, *names = declaration.split()
        fields |= _fields(names[0]) if kind == "struct" else dict.fromkeys(names, kind)
    return fields


@cache
def _kernel(name: str) -> tuple[Any, dict[str, torch.dtype | None], struct.Struct]:
    """The C function, the dtype of each argument that is a tensor, and the layout of them all after a Job."""
    fields = _fields(name)
    layout = struct.Struct("<16x" + "".join(_FORMATS[kind] for kind in fields.values()))
    return _symbol(name), {field: _BUFFERS.get(kind) for field, kind in fields.items()}, layout


def threads_for(work: float) -> int:
    """All of torch's threads or one. OpenMP would end the others' threads, and start them again for torch."""
    return torch.get_num_threads() if work >= 2 * WORK_PER_THREAD else 1


def call(name: str, threads: int, *in_order: Any, **arguments: Any) -> None:
    """Run a kernel on the arguments that its C struct names. Those left out are 0 or empty."""
    function, dtypes, layout = _kernel(name)
    arguments.update(zip(dtypes, in_order, strict=False))
    values: list[Any] = []
    for field, dtype in dtypes.items():
        value = arguments.get(field)
        if dtype is None:
            values.append(value or 0)
        elif value is None:
            values += 0, 0
        elif value.dtype is dtype and value.is_cpu and value.is_contiguous() and not value.is_neg():
            address = value.data_ptr()
            values += address, value.numel() if address else 0
        else:
            raise TypeError(f"The kernel {name} takes {field} as a contiguous {dtype} tensor on the CPU.")
    job = (ctypes.c_int64 * (layout.size // 8))()
    layout.pack_into(job, 0, *values)
    run(function, job, threads)
    if job[1] == _NEEDS_TORCH:
        raise NeedsTorchError
    if job[1] == _OUT_OF_MEMORY:
        raise MemoryError(f"The kernel {name} ran out of memory. Use a smaller batch or fewer steps.")
    if job[1] != _DONE:
        raise ValueError(f"The kernel {name} got sizes that do not fit its tensors.")


def run(function: Any, job: Any, threads: int) -> None:
    """Call the C function on that many threads at once."""
    if threads == 1:
        function(job)
        return
    # OpenMP's threads do not survive a fork, and waiting for them would hang.
    maybe_forked = os.getpid() != _IMPORTING_PROCESS or multiprocessing.parent_process() is not None
    if not maybe_forked and (parallel := _torch_openmp()):
        # Torch's threads spin for a while after each operation, so borrowing them beats competing with them.
        parallel(function, job, threads, 0)
        return
    helpers = []
    try:
        with contextlib.suppress(RuntimeError):  # No thread starts while Python exits.
            for _ in range(threads - 1):
                helpers.append(_pool(os.getpid()).submit(function, job))
        function(job)
    finally:  # Even after Ctrl-C, the tensors must outlive the threads that write to them.
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@cache
def _torch_openmp() -> Callable[..., None] | None:
    """The entry to torch's own OpenMP. Asking torch's library for it finds it under any file name."""
    return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)  # noqa: SLF001


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, as a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"dct_encode-{process}")


def empty(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """For a kernel to fill, whatever torch's default device and dtype are."""
    return torch.empty(shape, dtype=dtype, device="cpu")


def readable(x: Tensor) -> Tensor:
    """The same values as a kernel can read them. It is usually `x` itself."""
    return x.resolve_neg().contiguous()
