"""Convolutions as NIR nodes with square kernels.

NIR takes a kernel's height for its width too, each time that it works out a shape, and so also when it reads a file.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class Window(NamedTuple):
    """How a convolution moves, with one number for each axis."""

    kernel: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...]
    dilation: tuple[int, ...]


def convolution_nodes(nir: Any, shape: tuple[int, ...], weight: Any, bias: Any, window: Window) -> list[Any]:
    """The nodes for a convolution on input of `shape` [C, L] or [C, H, W]."""
    if len(shape) == 2:
        return [nir.Conv1d(shape[1], weight, window.stride[0], window.padding[0], window.dilation[0], 1, bias)]
    short = int(np.argmin(window.kernel))
    missing = max(window.kernel) - min(window.kernel)
    spacing = window.dilation[short]
    nodes = []
    if missing % 2:  # One more tap at the end needs as many more values there, which padding alone cannot give.
        nodes = _lengthened(nir, shape, short, spacing)
        shape = tuple(nodes[-1].output_type["output"].tolist())
    # Taps of 0 on both sides, and padding to match.
    taps = [(0, 0)] * 4
    taps[2 + short] = (missing // 2, missing - missing // 2)
    padding = list(window.padding)
    padding[short] += missing // 2 * spacing
    return [
        *nodes,
        nir.Conv2d(shape[1:], np.pad(weight, taps), window.stride, tuple(padding), window.dilation, 1, bias),
    ]


def _lengthened(nir: Any, shape: tuple[int, ...], axis: int, count: int) -> list[Any]:
    """Two convolutions that append `count` zeros along one axis.

    A 2x2 kernel that copies its last tap, with padding equal to its dilation, appends that many zeros. One that copies
    its first tap, without padding, cuts as many off. So the first appends one too many to each axis, for the second.
    """
    channels = shape[0]

    def copying(sides: tuple[int, ...], tap: int, padding: tuple[int, int], dilation: tuple[int, int]) -> Any:
        weight = np.zeros((channels, channels, 2, 2), np.float32)
        weight[range(channels), range(channels), tap, tap] = 1
        return nir.Conv2d(sides, weight, (1, 1), padding, dilation, 1, np.zeros(channels, np.float32))

    added = (count + 1, 1) if axis == 0 else (1, count + 1)
    longer = shape[1] + added[0], shape[2] + added[1]
    return [copying(shape[1:], 1, added, added), copying(longer, 0, (0, 0), (1, 1))]
