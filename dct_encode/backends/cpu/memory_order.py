"""Hand currents [T, N, ...] to a kernel as [step, sample, neuron], without a copy if they lie channels last."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .kernels import memory, runtime


class MemoryOrder:
    """The order in which one tensor's neurons are stored, for it and for all that goes with it."""

    def __init__(self, x: Tensor) -> None:
        self._shape = x.shape
        self._channel_axis = min(2, x.ndim - 1)
        self._stored_axis = -1 if x.ndim > 3 and x.movedim(2, -1).is_contiguous() else self._channel_axis

    def stored(self, values: Tensor, steps: int = 1) -> Tensor:
        """Values that broadcast over [steps, N, ...], with their axes in that order."""
        return values.expand(steps, *self._shape[1:]).movedim(self._channel_axis, self._stored_axis)

    def writable(self, values: Tensor) -> Tensor:
        """A copy of `stored(values)`, for a state that the kernel advances."""
        stored = self.stored(values)
        return memory.empty(stored.shape).copy_(stored)

    def restored(self, stored: Tensor) -> Tensor:
        """The inverse of `stored`."""
        return stored.movedim(self._stored_axis, self._channel_axis)

    def run(self, loop: Any, *arguments: Any) -> None:
        """Call a kernel on each tile of each sample's neurons. Tensors among the arguments must be `stored`."""
        arrays = (
            memory.array(each).reshape(*each.shape[:2], -1) if isinstance(each, Tensor) else each for each in arguments
        )
        units = self._shape[1] * runtime.tiles(self._shape[2:].numel())
        runtime.run(loop, units, self._shape.numel(), runtime.TILE, *arrays)
