"""The linear half of the encoder: the DCT, an image's blocks and their frequencies, and their currents.

As in the paper, a flattened block X has the coefficients Y = X @ T, for a basis T. Blocks are laid side by side. The
last one along an axis repeats the edge pixel as far as it overhangs, and that padding is cropped from the output.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from ..checks import fits_in_memory
from ..torch_utils.internals import is_exported, is_traced
from ..torch_utils.tensors import cached_tables
from . import schedule
from .settings import Settings

MAX_PRODUCTS = 2**28  # Beyond these, memory matters more than launches.
MAX_TABLE = 2**18


Matrix = NDArray[np.floating[Any]]

MAX_MATRIX_SIDE = 256  # A longer axis takes an FFT.
FFT_VALUES = 2**19


def zigzag(side: int) -> list[int]:
    """Flat indices of a square in JPEG's order: (0,0), (0,1), (1,0), (2,0), ..."""

    def place(index: int) -> tuple[int, int]:
        row, column = divmod(index, side)
        return row + column, (row if (row + column) % 2 else column)

    return sorted(range(side * side), key=place)


def dct_basis(side: int, dims: int) -> Matrix:
    """The orthonormal DCT-II, lowest frequency first."""
    matrix = np.cos(np.outer(np.arange(side) + 0.5, np.arange(side)) * np.pi / side) * math.sqrt(2 / side)
    matrix[:, 0] = math.sqrt(1 / side)
    return matrix if dims == 1 else np.kron(matrix, matrix)[:, zigzag(side)]


def image_dct(x: Tensor, dims: int, inverse: bool = False) -> Tensor:
    """The orthonormal DCT of the last `dims` axes, whole: by a matrix along short axes, by an FFT along long ones.

    Coefficient i of an axis of n values has i / n half-cycles per value.
    """
    for axis in (-1, -2)[:dims]:
        length = int(x.shape[axis])
        if length <= MAX_MATRIX_SIDE or is_exported():
            matrix = dct_matrix(length, inverse, x.dtype, x.device)
            x = x @ matrix if axis == -1 else matrix.T @ x
        elif x.numel():
            x = _by_fft(x.transpose(axis, -1), inverse).transpose(axis, -1)
    return x


def _by_fft(x: Tensor, inverse: bool) -> Tensor:
    """Makhoul's method: the even values and then the odd ones backwards, an FFT, and a quarter turn."""
    if x.ndim > 1 and x.shape[-2] > 1 and x.numel() > FFT_VALUES and not is_traced():
        # An FFT needs six times its input's memory.
        return torch.cat([_by_fft(half, inverse) for half in x.chunk(2, -2)], -2)
    length = int(x.shape[-1])
    turns = _quarter_turns(length, x.dtype, x.device)
    if not inverse:
        return (torch.fft.fft(torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)) * turns).real.contiguous()
    values = torch.fft.fft(x * turns).real
    half = (length + 1) // 2
    return torch.stack([values[..., :half], values[..., -half:].flip(-1)], -1).flatten(-2)[..., :length]


@cached_tables
def dct_matrix(length: int, inverse: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`x @ matrix` is the DCT of the last axis of x, or its inverse."""
    matrix = dct_basis(length, 1)
    return torch.tensor(np.ascontiguousarray(matrix.T if inverse else matrix), dtype=dtype, device=device)


@cached_tables
def _quarter_turns(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = np.arange(length)
    turns = np.exp(-0.5j * np.pi * index / length) * np.sqrt(np.where(index, 2, 1) / length)
    return torch.tensor(turns, dtype=torch.promote_types(dtype, torch.complex64)).to(device)


def transform_matrix(settings: Settings, side: int, dims: int) -> Matrix:
    """The matrix T that the settings name."""
    size = side**dims
    fits_in_memory((size, size), 4 * 8, "That is the basis. Use a smaller block_size, or dims=1 for signals.")
    basis = settings.fitted_basis or settings.basis
    if not isinstance(basis, str):
        if len(basis) != size**2:
            raise ValueError(f"The PCA basis was not calibrated on {dims}-D blocks. Calibrate it on input like this.")
        return np.reshape(basis, (size, size))
    if basis == "pca":
        raise ValueError('basis="pca" is learned from data. Call encoder.calibrate(batches) first.')
    if basis == "dct":
        return dct_basis(side, dims)
    # RandomState's stream is frozen, so a saved seed gives the same basis in every NumPy.
    random = np.random.RandomState(settings.seed).standard_normal((size, size))
    return random if basis == "random" else np.linalg.qr(random).Q


def laid_out_length(length: int, side: int, stride: int) -> int:
    """An axis's length once its blocks lie side by side."""
    length = int(length) if isinstance(length, Tensor) else length  # As `torch.jit.trace` gives sizes.
    overlaps: Any = (torch.sym_max(length - side, 0) + stride - 1) // stride
    return length + overlaps * (side - stride)


def original_length(length: int, side: int, stride: int) -> int:
    """The inverse of `laid_out_length`."""
    return length - (length - 1) // side * (side - stride)


@dataclass(frozen=True)
class Blocks:
    """Index tables for one image size, all on flattened images."""

    image_shape: tuple[int, ...]
    shape: tuple[int, ...]
    source: Tensor  # [place, block]: the image pixel at each place of each block
    block_of: Tensor  # [output pixel]
    origin: Tensor  # [output pixel]: the image pixel that it shows
    place_of: NDArray[np.int64]  # [output pixel]

    def lay_out(self, image: Tensor) -> Tensor:
        """[..., *image_shape] -> [..., *shape]."""
        return image.flatten(-len(self.shape))[..., self.origin].unflatten(-1, self.shape)

    def merge(self, laid_out: Tensor) -> Tensor:
        """[..., *shape] -> [..., *image_shape], averaging where blocks overlap."""
        flat = laid_out.flatten(-len(self.shape))
        origin = self.origin
        total = flat.new_zeros(*flat.shape[:-1], math.prod(self.image_shape)).index_add(-1, origin, flat)
        copies = flat.new_zeros(total.shape[-1]).index_add(0, origin, flat.new_ones(len(origin)))
        return (total / copies).unflatten(-1, self.image_shape)


@dataclass(frozen=True, eq=False)
class Transform:
    """The tables that serve one encoder on one image size, dtype and device."""

    blocks: Blocks
    schedule: schedule.Schedule
    analysis: Matrix  # [place, frequency]
    synthesis: Matrix  # [frequency, place]
    basis_images: Tensor  # [frequency, 1, output pixel]
    factors: Tensor  # `analysis` as [place, frequency, 1, 1]
    mixes: tuple[Tensor, ...]  # The schedule's rows as [frequency, 1, 1]; none for a cycle, which mixes nothing.

    def components(self, image: Tensor) -> Tensor:
        """[..., *image_shape] -> [frequency, ..., *shape]: each coefficient times its basis image."""
        return self._shaped(self._flat_components(image), image)

    def distinct_currents(self, image: Tensor) -> Tensor:
        """[..., *image_shape] -> [row, ..., *shape]; step t uses row `schedule.row(t)`."""
        rows = self._flat_components(image)
        if self.mixes:
            rows = torch.stack([sum_of_products(rows, mix) for mix in self.mixes])
        elif len(rows) < len(self.schedule.weights):
            rows = F.pad(rows, (0, 0, 0, 0, 0, 1))
        return self._shaped(rows, image)

    def currents(self, image: Tensor) -> Tensor:
        """[..., *image_shape] -> [step, ..., *shape]."""
        return torch.stack(list(self.schedule.each_step(self.distinct_currents(image))))

    def _flat_components(self, image: Tensor) -> Tensor:
        """[frequency, plane, output pixel]."""
        blocks = self.blocks
        pixels = image.reshape(-1, 1, math.prod(blocks.image_shape))[..., blocks.source]
        coefficients = sum_of_products(pixels.permute(2, 1, 0, 3), self.factors)
        return coefficients.index_select(2, blocks.block_of) * self.basis_images

    def _shaped(self, rows: Tensor, image: Tensor) -> Tensor:
        return rows.reshape(len(rows), *image.shape[: -len(self.blocks.shape)], *self.blocks.shape)


def distinct_currents(image: Tensor, transform: Transform) -> Tensor:
    """The reference for the currents that the generator gets: `Transform.distinct_currents`, but always finite."""
    # Within a CUDA graph no value can be checked. A NaN then silences its block.
    return transform.distinct_currents(image).nan_to_num(0, 0, 0)


@lru_cache(maxsize=16)
def without_idle_blocks(settings: Settings, dims: int) -> Settings:
    """Whole blocks that do not overlap change nothing if all their frequencies enter at once: use single pixels."""
    side, stride, frequencies = settings.block(dims)
    if not schedule.choose(settings, dims).is_all_at_once or stride < side or frequencies < side**dims:
        return settings
    if settings.percentiles:  # They are taken from the frequencies' own currents.
        return settings
    return replace(settings, block_size=1, stride=None, frequencies=None, basis="dct", fitted_basis=None)


@cached_tables
def blocks_over(image_shape: tuple[int, ...], side: int, stride: int, device: torch.device) -> Blocks:
    """The tables on a device, built one axis at a time."""
    shape = tuple(laid_out_length(length, side, stride) for length in image_shape)
    source = np.zeros((1, 1), np.int64)
    block_of = place_of = source[0]
    for length, laid_out in zip(image_shape, shape, strict=True):
        position = np.arange(laid_out)
        count = math.ceil(laid_out / side)
        along = np.minimum(np.arange(side)[:, None] + stride * np.arange(count), length - 1)
        source = (source[:, None, :, None] * length + along[:, None, :]).reshape(len(source) * side, -1)
        block_of = (block_of[:, None] * count + position // side).flatten()
        place_of = (place_of[:, None] * side + position % side).flatten()
    tensor = partial(torch.tensor, device=device)
    return Blocks(image_shape, shape, tensor(source), tensor(block_of), tensor(source[place_of, block_of]), place_of)


def blocks_for(image: Tensor, settings: Settings) -> Blocks:
    """The blocks of a recoloured image. Unlike the whole transform, they need no calibration."""
    dims = settings.dims_for(image.ndim)
    side, stride, _ = settings.block(dims)
    return blocks_over(tuple(map(int, image.shape[-dims:])), side, stride, image.device)


def transform_for(image: Tensor, settings: Settings) -> Transform:
    """The cached tables for a recoloured image."""
    shape = tuple(map(int, image.shape[-settings.dims_for(image.ndim) :]))
    if math.prod(shape) > MAX_TABLE and len(shape) == 2 and settings.block(2)[0] == 1:
        shape = shape[1:]  # Blocks of one pixel need no table of the whole image.
    return _build(settings, shape, image.dtype, image.device)


@cached_tables
def _build(settings: Settings, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Transform:
    side, stride, frequencies = settings.block(len(shape))
    matrix = transform_matrix(settings, side, len(shape))
    analysis = matrix[:, :frequencies]
    synthesis = np.linalg.inv(matrix)[:frequencies]
    blocks = blocks_over(shape, side, stride, device)
    order = schedule.choose(settings, len(shape))
    basis_images = synthesis[:, None, blocks.place_of]
    factors = analysis[..., None, None]
    mixes = order.weights[..., None, None] if not isinstance(order, schedule.Cyclic) else ()

    def tensor(table: Any) -> Tensor:
        return torch.tensor(np.ascontiguousarray(table), dtype=dtype, device=device)

    return Transform(
        blocks, order, analysis, synthesis, tensor(basis_images), tensor(factors), tuple(map(tensor, mixes))
    )


def sum_of_products(terms: Tensor, factors: Tensor) -> Tensor:
    """`terms[0] * factors[0] + terms[1] * factors[1] + ...`, added in that order. Both have as many axes.

    Unlike a matrix product, it rounds the same in any batch, under autocast and TF32, and in the CPU kernel.
    """
    if terms.is_cpu or is_exported():  # ONNX exporters ignore `divisor_override`.
        return reduce(torch.add, map(torch.mul, terms, factors))
    if not 0 < math.prod(map(max, terms.shape, factors.shape)) * bool(terms.numel()) < MAX_PRODUCTS:
        return reduce(torch.add, map(torch.mul, terms, factors))
    return sum_by_pooling(terms * factors)


def sum_by_pooling(terms: Tensor) -> Tensor:
    """The same order in one launch: unlike `sum`, pooling adds up a window one value after the other."""
    columns = terms.reshape(1, len(terms), -1)
    return F.avg_pool2d(columns, (len(terms), 1), divisor_override=1).view(terms.shape[1:])
