"""The kernels' buffers. Faulting in fresh pages costs more than the arithmetic, so Linux is asked for help."""

from __future__ import annotations

import contextlib
import ctypes
import math
import mmap
import sys
import weakref
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import from_dlpack, to_dlpack

from ....support.heap import libc
from .runtime import LANES

HUGE_PAGE = 2**21
PAST_CACHE = 2**23  # An output of this many bytes would leave the cache before the next layer reads it.
# The C library hands a block of 32 MiB or more, its own header included, back to the system as soon as it is freed.
MALLOC_REUSES = 2**25 - 2 * mmap.PAGESIZE

_ADVISABLE = sys.platform == "linux" and hasattr(mmap, "MADV_HUGEPAGE") and hasattr(mmap, "MADV_FREE")
_spare: deque[mmap.mmap] = deque(maxlen=2)  # Enough for a layer's spikes and their gradient.


def empty(shape: Sequence[int], dtype: torch.dtype = torch.float32) -> Tensor:
    """An uninitialised CPU tensor: on huge pages if it spans some, and in a spare block if it is very large."""
    size = math.prod(shape) * dtype.itemsize
    if _ADVISABLE and size >= MALLOC_REUSES:
        return torch.empty(0, dtype=dtype, device="cpu").set_(_borrow(size)).resize_(shape)
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    if _ADVISABLE and size >= 2 * HUGE_PAGE:
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        address = ctypes.c_void_p(tensor.data_ptr() + skipped)
        length = ctypes.c_size_t(size - skipped)
        libc().madvise(address, length, mmap.MADV_HUGEPAGE)
    return tensor


def view(x: Tensor) -> Any:
    """A NumPy view of `x`. `x.numpy()` would mark its storage as not resizable for good, so this asks an alias."""
    return from_dlpack(to_dlpack(x.resolve_neg() if x.is_neg() else x)).numpy()


def array(x: Tensor) -> Any:
    """A contiguous NumPy view of `x`, or a copy where its layout has none."""
    return view(x if x.is_contiguous() else empty(x.shape, x.dtype).copy_(x.detach()))


def bypasses_cache(out: Tensor, row: int) -> bool:
    """Whether to write `out` past the cache: it must be large and float32, with rows of whole cache lines."""
    return out.nbytes >= PAST_CACHE and out.dtype == torch.float32 and out.data_ptr() % (4 * LANES) == row % LANES == 0


def _borrow(size: int) -> torch.UntypedStorage:
    """Storage whose block becomes spare when the last tensor on it dies."""
    block = _block(size)
    owner = np.frombuffer(block, np.uint8)
    weakref.finalize(owner, _give_back, block).atexit = False  # At exit the tensor may still be in use.
    return torch.from_numpy(owner).untyped_storage()


def _block(size: int) -> mmap.mmap:
    with contextlib.suppress(IndexError):
        while True:  # Spare blocks of other sizes are released on the way.
            if len(block := _spare.pop()) == size:
                return block
    try:
        block = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"Cannot allocate {size / 1e9:.3g} GB. Use a smaller batch or fewer steps.") from error
    with contextlib.suppress(OSError):  # A kernel built without huge pages.
        block.madvise(mmap.MADV_HUGEPAGE)
    return block


def _give_back(block: mmap.mmap) -> None:
    """Keep the block only if the system can take its pages whenever it runs short."""
    with contextlib.suppress(OSError):
        block.madvise(mmap.MADV_FREE)
        _spare.append(block)
