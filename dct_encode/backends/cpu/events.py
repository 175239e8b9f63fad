"""Hand a convolution or linear layer to the event-driven kernels: its sizes, and its division into tasks."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from . import library

FLOAT_VECTORS = 12  # The most that a tile of outputs may have, as in kernels/events.h.
BYTE_VECTORS = 4
TABLE_BYTES = 5 * 2**17  # A tile's weights should stay in a core's own cache.
LISTED_INPUTS = 2**22  # A thread lists the events among at most this many at a time.
MANY_PIXELS = 2048  # Output pixels times steps. With fewer, fetching the weights is a large part of a thread's work.
TASKS_PER_THREAD = 4
NARROW_WEIGHTS = 640  # For one line of a window. Finding its events takes as long as this many multiply-accumulates.

Pair = tuple[int, int]


class Window(NamedTuple):
    """How a convolution moves over its input."""

    kernel: Pair = (1, 1)
    stride: Pair = (1, 1)
    padding: Pair = (0, 0)


@lru_cache(maxsize=1024)
def output_shape(shape: torch.Size, outputs: int, window: Window) -> tuple[int, ...]:
    """For an input [T, N, C, ...] with up to two more axes."""
    sides = zip(shape[3:], *(pair[5 - len(shape) :] for pair in window), strict=True)
    return (
        *shape[:2],
        outputs,
        *((side + 2 * padding - kernel) // stride + 1 for side, kernel, stride, padding in sides),
    )


class EventConv(NamedTuple):
    """Weights and their input [T, N, C, ...], which is float32 or int8. The share `density` of it is not 0."""

    x: Tensor
    weight: Tensor
    window: Window
    density: float
    unit: float = 1  # What a 1 in an int8 input stands for.
    decay: float = 0  # The events of a float input are x[t] - decay * x[t + 1].

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the currents."""
        return output_shape(self.x.shape, self.weight.shape[0], self.window)

    def currents(self, bias: Tensor | None) -> Tensor:
        """The layer's output, in float32."""
        currents = empty_channels_last(self.shape)
        self.call("weighted_layer", bias=pattern(bias), currents=currents)
        return currents.movedim(-1, 2)

    def gradients(self, grad_currents: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of the weight and the bias."""
        threads, sizes = self._tasks(band=1, has_own_sums=True)
        outputs, channels = self.weight.shape[:2]
        shares = math.ceil(sizes["images"] * sizes["out_height"] / sizes["task_bands"])
        tiles = math.ceil(outputs / sizes["tile"])
        weight = library.empty(shares, tiles, *self.window.kernel, channels, sizes["tile"]).zero_()
        bias = library.empty(shares, tiles * sizes["tile"]).zero_()
        tensors = {"grad_currents": channels_last(grad_currents), "grad_weights": weight, "grad_bias": bias}
        library.call("weight_gradient", threads, **sizes, **self._operands(), **tensors)
        weight = (weight[0] if shares == 1 else weight.sum(0)).permute(0, 4, 3, 1, 2).flatten(0, 1)
        return weight[:outputs].reshape(self.weight.shape), bias.sum(0)[:outputs]

    def call(self, kernel: str, band: int = 1, **arguments: Any) -> None:
        """Run a kernel that starts with this layer. It needs `band` lines of the output together."""
        threads, sizes = self._tasks(band, has_own_sums=False)
        library.call(kernel, threads, is_dense=is_narrow(self.weight), **sizes, **self._operands(), **arguments)

    def _operands(self) -> dict[str, Any]:
        weight = self.weight
        x = channels_last(self.x)
        operands = {"counts": x, "unit": self.unit} if x.dtype == torch.int8 else {"values": x, "decay": self.decay}
        if weight.dtype == torch.int8:
            rows = weight.permute(*range(2, weight.ndim), 1, 0)  # They are stored in this order.
            padding = -weight.shape[0] % library.vector_bytes()
            return operands | {"integer_weights": library.readable(F.pad(rows, (0, padding)) if padding else rows)}
        if weight.is_contiguous():
            return operands | {"weights": library.readable(weight)}
        return operands | {"weights": library.readable(weight.movedim(1, -1)), "channels_last": True}

    def _tasks(self, band: int, has_own_sums: bool) -> tuple[int, dict[str, int]]:
        weights = self.weight.numel()
        pixels = math.prod(self.shape) // self.weight.shape[0]
        additions = weights * (1 + pixels * self.density) * self.weight.itemsize / library.vector_bytes()
        threads = library.threads_for(additions + pixels * self.weight.shape[0] + self.x.numel())
        layer = self.x.shape, self.weight.shape[0], self.window, self.weight.dtype == torch.int8
        return threads, _sizes(*layer, band, threads, has_own_sums)


@lru_cache(maxsize=1024)
def _sizes(
    shape: torch.Size, outputs: int, window: Window, is_integer: bool, band: int, threads: int, has_own_sums: bool
) -> dict[str, int]:
    """The sizes in `struct convolution`. Where each task `has_own_sums`, there are no more tasks than needed."""
    steps, images, channels = shape[:3]
    height, width = (1, 1, *shape[3:])[-2:]
    out_height, out_width = (1, 1, *output_shape(shape, outputs, window)[3:])[-2:]
    bands = images * math.ceil(out_height / band)
    band_pixels = steps * band * out_width
    splits_outputs = bands * band_pixels < threads * MANY_PIXELS

    # As many outputs in a tile as the registers and the cache hold, spread evenly.
    lanes = library.vector_bytes() // (1 if is_integer else 4)
    vectors = math.ceil(outputs / lanes)
    in_cache = TABLE_BYTES // (library.vector_bytes() * channels * math.prod(window.kernel) + 1)
    tiles = math.ceil(vectors / min(max(2, in_cache), BYTE_VECTORS if is_integer else FLOAT_VECTORS))
    if splits_outputs and (tiles > 1 or bands < threads):
        tiles = threads * math.ceil(tiles / threads)
    tile = lanes * math.ceil(vectors / tiles)
    tiles = math.ceil(outputs / tile)

    task_tiles = math.ceil(tiles / threads) if splits_outputs else tiles
    shares = math.ceil(threads / math.ceil(tiles / task_tiles))
    listed_bands = max(1, LISTED_INPUTS // (steps * band * window.stride[0] * width * channels + steps))
    if task_tiles == 1:  # The weights then stay, so the events can be few enough to stay in cache too.
        listed_bands = min(listed_bands, max(4 * window.kernel[0], math.ceil(MANY_PIXELS / band_pixels)))
    if tiles == 1 and not (splits_outputs or has_own_sums):
        shares *= TASKS_PER_THREAD
    task_bands = math.ceil(bands / shares)
    return {
        **{"steps": steps, "images": images, "height": height, "width": width, "channels": channels},
        **{"out_height": out_height, "out_width": out_width, "outputs": outputs},
        **dict(zip(("kernel_height", "kernel_width"), window.kernel, strict=True)),
        **dict(zip(("stride_y", "stride_x", "padding_y", "padding_x"), window.stride + window.padding, strict=True)),
        **{"band": band, "tile": tile, "task_bands": task_bands, "task_tiles": task_tiles},
        "listed_bands": min(listed_bands, task_bands),
    }


def is_narrow(weight: Tensor) -> bool:
    """Whether it is faster to multiply by all inputs, as floats, than to find the events. First layers often are."""
    lines = weight.shape[2] if weight.ndim == 4 else 1
    return weight.numel() <= NARROW_WEIGHTS * lines


def without_weights(shape: torch.Size) -> EventConv:
    """For neurons whose currents, of this shape, are all given."""
    return EventConv(library.empty(*shape[:2], 0, *shape[3:]), library.empty(shape[2], 0), Window(), 0)


def channels_last(x: Tensor, axis: int = 2) -> Tensor:
    """The channels, which are on this axis, moved last. That copies nothing where they lie so in memory."""
    return library.readable(x.movedim(axis, -1))


def empty_channels_last(shape: Sequence[int], dtype: torch.dtype = torch.float32) -> Tensor:
    """[T, N, ..., C] for the shape [T, N, C, ...]."""
    return library.empty(*shape[:2], *shape[3:], shape[2], dtype=dtype)


def pattern(values: Tensor | None) -> Tensor | None:
    """One value, or one for each channel, as a kernel reads it."""
    return None if values is None else library.readable(values.float())
