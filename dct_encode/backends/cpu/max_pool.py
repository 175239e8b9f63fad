"""Max pooling through its kernels, without a gradient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...network.graph import Node, States
from .kernels import memory, runtime
from .kernels.geometry import Geometry, Window
from .kernels.runtime import LANES
from .spike_counts import SpikeCounts, as_floats


def geometry_for(x: Tensor, kernel_size: Any, stride: Any, padding: Any, dilation: Any, ceil_mode: bool) -> Any:
    """That of a 2-D max pooling of x [T, N, C, H, W], or None if the kernels do not take it."""
    if x.ndim != 5 or x.shape[2] % LANES or not x.numel() or ceil_mode or np.max(dilation) > 1:
        return None
    pairs: Any = (tuple(np.broadcast_to(each, 2).tolist()) for each in (kernel_size, stride or kernel_size, padding))
    window = Window(*pairs)
    size = window.output_size(x.shape)
    sizes: Any = (*x.shape[:2], *x.shape[3:], *size, *window.kernel, *window.stride, *window.padding)
    return Geometry(*sizes) if min(size) > 0 else None


def max_pool(x: Tensor, geometry: Geometry) -> Tensor:
    """Of each step of float32 values."""
    from .kernels import pool_loops

    out = memory.empty((*x.shape[:2], geometry.out_height, geometry.out_width, x.shape[2]))
    runtime.run(pool_loops.of_values, out.shape[:3].numel(), x.numel(), geometry, _rows(x), _rows(out.movedim(-1, 2)))
    return out.movedim(-1, 2)


@dataclass
class RateMaxPoolStage:
    """A `RateMaxPool`, and any `Affine` before it, on spikes that may come as bytes."""

    name: str
    inputs: tuple[str, ...]
    gain: Node | None
    pool: Node
    fires = False

    def run(self, inputs: Sequence[Tensor | SpikeCounts], states: States) -> Tensor:
        x = SpikeCounts.of(inputs[0])
        layer: Any = self.pool.layer.pool
        affine: Any = self.gain and self.gain.layer
        geometry = None
        if type(layer) is nn.MaxPool2d and x.values.dtype == torch.int8 and x.scale == 1 and x.grad_proxy is None:
            geometry = geometry_for(
                x.values, layer.kernel_size, layer.stride, layer.padding, layer.dilation, layer.ceil_mode
            )
        if not geometry or self.name in states or (affine and affine.shift.any()):
            floats = as_floats(inputs[0])
            return self.pool.run([self.gain.run([floats], states) if self.gain else floats], states)
        from .kernels import pool_loops

        steps, images, channels, *size = x.values.shape
        pooled_size = geometry.out_height, geometry.out_width
        gains = np.empty((1, channels), np.float32)
        gains[:] = memory.view(affine.scale.float()) if affine else 1
        totals, leaders = (
            memory.empty((1, images, *each, channels)).zero_().movedim(-1, 2) for each in (size, pooled_size)
        )
        out = memory.empty((steps, images, *pooled_size, channels)).movedim(-1, 2)
        arrays = _rows(x.values), gains, _rows(totals), _rows(leaders), _rows(out)
        runtime.run(pool_loops.of_rates, images * channels // LANES, x.values.numel(), geometry, *arrays)
        states[self.name] = totals[0], leaders[0]
        return out


def _rows(x: Tensor) -> Any:
    return memory.array(x.movedim(2, -1)).reshape(-1, x.shape[2])
