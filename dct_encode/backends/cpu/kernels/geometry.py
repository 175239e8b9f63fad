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
        axes = zip(image_size(shape), self.kernel, self.stride, self.padding, strict=True)
        height, width = ((size + 2 * padding - kernel) // stride + 1 for size, kernel, stride, padding in axes)
        return height, width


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
    tap_rows: int  # The rows of the transposed weights from one tap of the kernel to the next.


def image_size(shape: tuple[int, ...]) -> Pair:
    """The height and width of [T, N, C, ...]; 1 for an axis that it lacks."""
    padded = (1, 1, *shape[3:])
    return padded[-2], padded[-1]
