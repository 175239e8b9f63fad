"""The sizes of a convolution. Numba is not needed to import them."""

from __future__ import annotations

from typing import NamedTuple

Pair = tuple[int, int]


class Window(NamedTuple):
    """How a convolution moves over its input."""

    kernel: Pair = (1, 1)
    stride: Pair = (1, 1)
    padding: Pair = (0, 0)

    def output_size(self, shape: tuple[int, ...]) -> Pair:
        """The output's height and width, for an input [T, N, C, ...]."""
        height, width = image_size(shape)
        down = (height + 2 * self.padding[0] - self.kernel[0]) // self.stride[0] + 1
        across = (width + 2 * self.padding[1] - self.kernel[1]) // self.stride[1] + 1
        return down, across


class Geometry(NamedTuple):
    """The sizes of one call, as the loops read them."""

    steps: int
    images: int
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
    in_channels: int = 0
    tap_rows: int = 0  # The rows of the transposed weights from one tap of the kernel to the next.
    channel_rows: int = 0  # And from one input channel to the next.
    is_dense: bool = False  # Whether every input is multiplied, and not only the events.


def image_size(shape: tuple[int, ...]) -> Pair:
    """The height and width of [T, N, C, ...]; 1 for an axis that it lacks."""
    padded = (1, 1, *shape[3:])
    return padded[-2], padded[-1]
