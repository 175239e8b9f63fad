"""Hand tensors to the compiled loops, and split their work among threads.

Numba's own `parallel=True` is avoided: its OpenMP layer kills forked DataLoader workers, and its workqueue layer is not
thread-safe.
"""

import contextlib
import ctypes
import importlib
import multiprocessing
import os
import sys
from collections import defaultdict, deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack, to_dlpack

from ...checks import warn
from ...torch_utils.internals import is_exported, is_transformed

TILE = 1024  # Neurons taken through all steps together, few enough to stay in cache.
LANES = 16  # Floats in a cache line, which the kernels handle as one vector.
INTEGER_LANES = 32  # int8 weights that are widened to 16 bits, and added as one vector.
WORK_PER_THREAD = 2**18  # Below this many elements, waking a thread costs more than it saves.
TASKS_PER_THREAD = 2
PATIENCE = 2.0  # Seconds of torch's work before a kernel takes over. A machine compiles it only once.
REPEATS = 1000  # How often a step of training or calibration is taken to recur.
VALUE_SECONDS = 4e-9  # What torch takes for one neuron and step,
STEP_SECONDS = 5e-5  # for the calls of one step,
PRODUCT_SECONDS = 3e-11  # and for a multiply-accumulate.

_work_done: defaultdict[str, float] = defaultdict(float)
_IMPORTING_PROCESS = os.getpid()
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Geometry(NamedTuple):
    """The sizes of one convolution, as the loops read them."""

    steps: int
    images: int
    in_channels: int
    in_height: int
    in_width: int
    out_height: int
    out_width: int
    kernel_height: int
    kernel_width: int
    stride_y: int
    stride_x: int
    padding_y: int
    padding_x: int
    tap_rows: int  # The rows of the table of weights from one tap of the kernel to the next.
    channel_rows: int  # And from one input channel to the next.


def accepts(x: Tensor) -> bool:
    """Whether a kernel can take this tensor."""
    return x.is_cpu and x.dtype == torch.float32 and x.numel() > 0 and not (is_transformed() or is_exported())


def repays(kernel: str, seconds: float, is_repeated: bool = False) -> bool:
    """Whether to use a kernel, and so compile it, for work that takes torch about this long.

    The estimates add up over the process, and come from sizes alone. A step of training or calibration `is_repeated`,
    and decides by its own size, so that a seed gives the same weights whatever ran before.
    """
    if not is_repeated:
        _work_done[kernel] += seconds
    return (seconds * REPEATS if is_repeated else _work_done[kernel]) >= PATIENCE and _numba_loads()


@cache
def _numba_loads() -> bool:
    try:
        importlib.import_module(".notice", __package__)
        return importlib.import_module(".loops.compiler", __package__).IS_ON
    except (ImportError, AttributeError) as error:
        warn(f"Using the slower torch code, as Numba does not load ({error}). Reinstall numba.")
        return False


def view(x: Tensor) -> Any:
    """A NumPy view of `x`. `x.numpy()` would mark its storage as not resizable for good, so this asks an alias."""
    return from_dlpack(to_dlpack(x.resolve_neg() if x.is_neg() else x)).numpy()


def empty(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """For a kernel to fill, whatever torch's default device and dtype are."""
    return torch.empty(shape, dtype=dtype, device="cpu")


def step_seconds(steps: int, values: int) -> float:
    """What torch takes to run this many neurons."""
    return steps * (STEP_SECONDS + values * VALUE_SECONDS)


def tiles(length: int) -> int:
    """How many tiles cover a row."""
    return -(-length // TILE)


def threads_for(work: int) -> int:
    """How many threads are worth waking for this many elements."""
    return max(1, min(torch.get_num_threads(), work // WORK_PER_THREAD))


def run(loop: Callable[..., None], units: int, work: int, *arguments: Any) -> None:
    """Call `loop(first, last, *arguments)` over `range(units)`, on up to `torch.get_num_threads()` threads."""
    threads = min(threads_for(work), units)
    if threads <= 1:
        loop(0, units, *arguments)
        return
    if not getattr(loop, "signatures", True):  # Compile on this thread, which knows if progress is off.
        loop(0, 0, *arguments)
    count = min(units, threads * TASKS_PER_THREAD)
    tasks = deque((units * task // count, units * (task + 1) // count) for task in range(count))
    errors: list[BaseException] = []

    def drain(unused: object = None) -> None:
        while True:
            try:
                first, last = tasks.popleft()
            except IndexError:
                return
            try:
                loop(first, last, *arguments)
            except BaseException as error:  # It cannot cross OpenMP's C frame, and would be lost.
                errors.append(error)

    # OpenMP's threads do not survive a fork, and waiting for them would hang.
    maybe_forked = os.getpid() != _IMPORTING_PROCESS or multiprocessing.parent_process() is not None
    if not maybe_forked and (openmp := _torch_openmp()):
        # Torch's threads spin for a while after each operation, so borrowing them beats competing with them.
        openmp.GOMP_parallel(_CALLBACK(drain), None, threads, 0)
    else:
        _on_own_threads(drain, threads)
    if errors:
        raise errors[0]


def _on_own_threads(drain: Callable[[], None], threads: int) -> None:
    helpers = []
    with contextlib.suppress(RuntimeError):  # No thread starts while Python exits.
        for _ in range(threads - 1):
            helpers.append(_pool(os.getpid()).submit(drain))
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@cache
def _torch_openmp() -> ctypes.CDLL | None:
    """GNU OpenMP, if torch has already loaded it."""
    if sys.platform == "linux" and torch.backends.openmp.is_available():
        with contextlib.suppress(OSError):
            return ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
    return None


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, as a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix=f"dct_encode-{process}")
