"""Whitening that adapts to each image: `whiten="auto"`. docs/whitening.md has the reasons for each step.

    1. Remove the mean, and divide by the range. From here on, a * image + b is the same image.
    2. Estimate the noise from the finest detail.
    3. Take the DCT, and the mean power in rings of frequency.
    4. Give each ring a gain: the usual whitening, a Wiener filter, and a pull towards a photograph's spectrum.
       A drawing on a plain ground is spared the first.
    5. Go back to pixels, scale to a fixed spike rate, and clip.

Everything here works on [images, planes, H, W]. An RGB image has three planes, brightness and two of colour. Any other
channel is an image of its own with one plane, and a signal is an image with one row.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..torch_utils.internals import is_exported, is_traced, without_autocast
from ..torch_utils.tensors import cached_tables, widest_dtype
from .settings import Settings, is_colour
from .transform import image_dct

# The usual whitening: gain = hypot(frequency, FLOOR) ** EXPONENT, and a flatter one for colour.
FLOOR = 0.03
EXPONENT = 0.7
COLOUR_EXPONENT = 0.4
COLOUR_GAIN = 1.0

RINGS = np.array([0, 0.07, 0.15, 0.25, 0.37, 0.52, 0.7, 0.9, 1.15, 1.42])  # Their centres, in half-cycles per pixel.
REFERENCE_RINGS = slice(1, 4)  # Low enough to outlast noise and blur.
FINEST_RINGS = 2
TYPICAL_CUTOFF = 0.6  # A photograph's power is about exp(-(frequency / TYPICAL_CUTOFF)^2) / frequency^2.
ADAPTATION = 0.4  # The share of an image's difference from that spectrum that is undone, in decibels.
BLURRED = 0.25  # A ring with less than this share of the typical power is taken for blurred.
DEBLURRING = 0.6  # The further share of that shortfall that is undone.
MAX_CORRECTION = 8.0
DRAWING_SKEWNESS = 1.3  # Beyond this, a grey image is a drawing on a plain ground; at 1 more, it is not sharpened.
MIN_WIENER_GAIN = 0.05  # So that pure noise is not divided by zero.

SPIKE_RATE = 0.45  # The mean magnitude before clipping.
MAX_FOURTH_MOMENT = 1.0  # Keeps thin shapes on a plain ground sparse; at that rate the ground would fire.
ROUNDING_EPSILONS = 8  # An image whose range is within its own rounding is flat.
TINY = 1e-24  # Always a floor and never a term: the ONNX exporter's optimiser drops so small a term.

# Orthonormal rows: brightness, red against blue, and green against both.
OPPONENT_COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])

GRID_POINTS = 64  # Along a longer axis, gains are computed at this many frequencies and interpolated.
LONG_AXIS = 2**12  # Along a longer one, that interpolation is not stored.
CHUNK_VALUES = 2**18  # Taken through all five steps together, few enough to stay in cache.
LARGE_PLANE = 2**20


_Axis = Tensor | tuple[int, ...] | None
"""How to interpolate from the grid: a matrix [length, grid], the grid's places on a long axis, or not at all."""


class _Tables(NamedTuple):
    """For one size. The grid is all of the DCT's coefficients or, of a large image, a sample of them."""

    colours: Tensor  # [planes, planes]
    grid_shape: tuple[int, int]
    rows: _Axis
    columns: _Axis
    usual_gains: Tensor  # [planes, grid]
    usual_ring_gains: Tensor  # [rings]: of the brightness
    from_rings: Tensor  # [rings, grid]: interpolates
    ring_means: Tensor  # [grid, rings]: from sums on the grid to each ring's mean
    finest_mean: Tensor  # [rings, 1]: from those to the mean of the finest rings
    typical_power: Tensor  # [rings]
    reference_mean: Tensor  # [rings, 1]
    occupied: Tensor  # [rings]: whether a ring has a coefficient other than the mean


@without_autocast
def whiten(image: Tensor, settings: Settings) -> Tensor:
    """Whiten each image in [..., H, W] or each signal in [..., L] on its own, to within [-1, 1]."""
    dims = settings.dims_for(image.ndim)
    planes = as_planes(image, settings)
    # A matrix product rounds differently in another batch. In float64 that is gone when the result is float32 again.
    # A large image is a batch of its own, and saves that memory.
    is_large = planes.shape[2] * planes.shape[3] > LARGE_PLANE
    dtype = image.dtype if is_large or is_exported() else widest_dtype(image)
    in_chunks = (image.is_cpu or is_large) and not is_traced()
    chunks = planes.split(max(1, CHUNK_VALUES // math.prod(planes.shape[1:]))) if in_chunks else [planes]
    results = [whiten_planes(chunk, dims, dtype) for chunk in chunks]
    return (torch.cat(results) if len(results) > 1 else results[0]).reshape(image.shape)


@without_autocast
def unwhiten(whitened: Tensor, settings: Settings) -> Tensor:
    """The image with a typical photograph's spectrum, up to scale and offset, with a peak of 1."""
    planes = as_planes(whitened, settings)
    tables = tables_for(planes, planes.dtype)
    image = _filtered(planes, 1 / tables.usual_gains, tables, settings.dims_for(whitened.ndim))
    return (image / image.abs().amax((1, 2, 3), keepdim=True).clamp(min=TINY)).reshape(whitened.shape)


def usual_filter(image: Tensor, settings: Settings) -> Tensor:
    """The linear part alone: what a typical photograph without noise gets, up to scale."""
    planes = as_planes(image, settings)
    tables = tables_for(planes, planes.dtype)
    return _filtered(planes, tables.usual_gains, tables, settings.dims_for(image.ndim)).reshape(image.shape)


def denoise(image: Tensor, settings: Settings) -> Tensor:
    """The Wiener filter alone, for studies that give it to other encoders."""
    dims = settings.dims_for(image.ndim)
    planes = as_planes(image, settings)
    tables = tables_for(planes, planes.dtype)
    means = planes.mean((2, 3), keepdim=True)
    opponent = _mixed(tables.colours, planes - means)
    wiener = _wiener_gains(opponent, ring_power(image_dct(opponent, dims), tables), tables)
    return (_filtered(planes - means, wiener @ tables.from_rings, tables, dims) + means).reshape(image.shape)


def whiten_planes(planes: Tensor, dims: int, dtype: torch.dtype) -> Tensor:
    """The five steps, computed in `dtype`."""
    tables = tables_for(planes, dtype)
    x = _mixed(tables.colours, _normalised(planes, dtype))
    spectrum = image_dct(x, dims)
    power = ring_power(spectrum, tables)
    wiener = _wiener_gains(x, power, tables)
    correction = _correction(power[:, :1], tables)  # From the brightness alone, so that hues stay.
    if planes.shape[1] == 1 and dims == 2:
        correction = correction * tables.usual_ring_gains ** -_likeness_to_drawing(x)
    gains = ((wiener * correction) @ tables.from_rings) * tables.usual_gains
    # Each of these replaces the one before, as a photograph's are large.
    del x
    spectrum = spectrum * at_full_size(gains, tables)
    x = image_dct(spectrum, dims, inverse=True)
    del spectrum
    x = _mixed(tables.colours.T, x)
    return (x * _spike_rate_gain(x)).to(planes.dtype).clamp(-1, 1)


def _normalised(planes: Tensor, dtype: torch.dtype) -> Tensor:
    """With a mean of 0 and a range of 1 within the widest plane; all zeros if every plane is flat."""
    low = planes.detach().amin((2, 3), keepdim=True).to(dtype)
    high = planes.detach().amax((2, 3), keepdim=True).to(dtype)
    spread = (high - low).amax(1, keepdim=True)
    rounding = ROUNDING_EPSILONS * torch.finfo(planes.dtype).eps * torch.maximum(-low, high).amax(1, keepdim=True)
    x = planes.to(dtype)
    return (x - x.mean((1, 2, 3), keepdim=True)) / torch.where(spread > rounding, spread, math.inf)


def ring_power(spectrum: Tensor, tables: _Tables) -> Tensor:
    """[images, planes, rings]."""
    power = _onto_grid(spectrum * spectrum, tables.columns)
    power = _onto_grid(power.transpose(-1, -2), tables.rows).transpose(-1, -2)
    return power.flatten(2) @ tables.ring_means


def _wiener_gains(x: Tensor, power: Tensor, tables: _Tables) -> Tensor:
    """The share of each ring's power that is not noise. Real detail can only raise either estimate of the noise."""
    noise = torch.minimum(power @ tables.finest_mean, _noise_in_differences(x))
    return torch.where(tables.occupied, 1 - noise / power.clamp(min=TINY), 1).clamp(min=MIN_WIENER_GAIN)


def _noise_in_differences(x: Tensor) -> Tensor:
    """The power [images, planes, 1] of the white noise that would give fourth differences of this mean magnitude.

    This is Immerkaer's estimate (1996). Text and thin lines are as fine as noise, but too rare to move that mean far.
    """
    height, width = x.shape[2:]
    if height >= 3 and width >= 3:
        axes = (2, 2, 3, 3)
        variance = 36
    elif max(height, width) >= 5:
        axes = (2 if height > width else 3,) * 4
        variance = 70
    else:
        return torch.zeros_like(x[:, :, 0, :1])
    for axis in axes:
        x = x[:, :, 1:] - x[:, :, :-1] if axis == 2 else x[..., 1:] - x[..., :-1]
    magnitude = x.abs().mean((2, 3))[..., None]
    return magnitude * magnitude * (math.pi / 2 / variance)


def _correction(power: Tensor, tables: _Tables) -> Tensor:
    """Gains that raise the rings that are weak beside a typical photograph's, as in blur, and lower the strong."""
    relative = power / tables.typical_power
    excess = relative.clamp(min=TINY) / (relative @ tables.reference_mean).clamp(min=TINY)
    correction = excess ** (-ADAPTATION / 2) * (excess / BLURRED).clamp(max=1) ** (-DEBLURRING / 2)
    return torch.where(tables.occupied, correction.clamp(1 / MAX_CORRECTION, MAX_CORRECTION), 1)


def _likeness_to_drawing(x: Tensor) -> Tensor:
    """From 0 to 1, as [images, 1, 1]. Strokes are edges already, and whitening would only ring them with spikes."""
    squares = x * x
    skewness = (squares * x).mean((2, 3)) / squares.mean((2, 3)).clamp(min=TINY) ** 1.5
    return (skewness.abs() - DRAWING_SKEWNESS).clamp(0, 1)[..., None]


def _spike_rate_gain(x: Tensor) -> Tensor:
    magnitude = x.abs().mean((1, 2, 3), keepdim=True)
    squares = x * x
    moment = (squares * squares).mean((1, 2, 3), keepdim=True)
    return 1 / torch.maximum(magnitude / SPIKE_RATE, (moment / MAX_FOURTH_MOMENT).clamp(min=TINY) ** 0.25)


def as_planes(image: Tensor, settings: Settings) -> Tensor:
    """[images, planes, H, W]."""
    height = image.shape[-2] if settings.dims_for(image.ndim) == 2 else 1
    return image.reshape(-1, 3 if is_colour(image, settings) else 1, height, image.shape[-1])


def _mixed(matrix: Tensor, planes: Tensor) -> Tensor:
    """`matrix` times each pixel's planes. So small a matrix product is slower than this."""
    if len(matrix) == 1:
        return planes
    mixed = planes[:, :1] * matrix[:, 0, None, None]
    for plane in (1, 2):
        mixed = torch.addcmul(mixed, planes[:, plane, None], matrix[:, plane, None, None])
    return mixed


def _filtered(planes: Tensor, gains: Tensor, tables: _Tables, dims: int) -> Tensor:
    """The planes with gains [..., planes, grid] on the DCT of their opponent colours."""
    spectrum = image_dct(_mixed(tables.colours, planes), dims) * at_full_size(gains, tables)
    return _mixed(tables.colours.T, image_dct(spectrum, dims, inverse=True))


def at_full_size(gains: Tensor, tables: _Tables) -> Tensor:
    """[..., grid] -> [..., H, W]."""
    gains = gains.reshape(*gains.shape[:-1], *tables.grid_shape)
    return _from_grid(_from_grid(gains.transpose(-1, -2), tables.rows).transpose(-1, -2), tables.columns)


def _from_grid(x: Tensor, axis: _Axis) -> Tensor:
    """Interpolate along the last axis."""
    if not isinstance(axis, tuple):
        return x if axis is None else x @ axis.T
    gaps = [end - start for start, end in pairwise(axis)]
    return torch.cat([*(x[..., i : i + 2] @ _ramps(gap, x).T for i, gap in enumerate(gaps)), x[..., -1:]], -1)


def _onto_grid(x: Tensor, axis: _Axis) -> Tensor:
    """Its transpose: sum the last axis onto the grid's points."""
    if not isinstance(axis, tuple):
        return x if axis is None else x @ axis
    sums = torch.stack([x[..., start:end] @ _ramps(end - start, x) for start, end in pairwise(axis)], -1)
    return torch.cat([sums[..., 0, :], x[..., -1:]], -1) + F.pad(sums[..., 1, :], (1, 0))


def _ramps(gap: int, like: Tensor) -> Tensor:
    """[gap, 2]: the weights of a grid point and of the next, from the first up to the second."""
    rising = torch.arange(gap, dtype=like.dtype, device=like.device) / gap
    return torch.stack([1 - rising, rising], 1)


def tables_for(planes: Tensor, dtype: torch.dtype) -> _Tables:
    """For images of this size, on their device."""
    count, height, width = map(int, planes.shape[1:])
    return _tables(count, height, width, dtype, planes.device)


@cached_tables
def _tables(planes: int, height: int, width: int, dtype: torch.dtype, device: torch.device) -> _Tables:
    down = grid(height)
    across = grid(width)
    frequencies = np.hypot(down[:, None] / height, across / width).flatten()
    floored = np.hypot(frequencies, FLOOR)
    colour_gains = COLOUR_GAIN * floored**COLOUR_EXPONENT
    from_rings = _interpolation(frequencies, RINGS).T

    # Each grid point stands for some coefficients. The mean has no frequency, and is in no ring.
    counts = np.outer(_coverage(down), _coverage(across)).flatten()
    membership = from_rings.T * (frequencies > 0)[:, None]
    sizes = counts @ membership
    occupied = sizes > 0
    ring_means = membership / np.where(occupied, sizes, 1)
    typical = (counts * np.exp(-((frequencies / TYPICAL_CUTOFF) ** 2)) / floored**2) @ ring_means

    def mean_of(rings: Any) -> Any:
        weights = np.zeros(len(RINGS))
        weights[rings] = 1
        return weights[:, None] / max(1, weights.sum())

    (in_use,) = occupied.nonzero()
    reference = np.intersect1d(in_use, np.arange(len(RINGS))[REFERENCE_RINGS])

    def tensor(table: Any) -> Tensor:
        return torch.tensor(np.ascontiguousarray(table), dtype=dtype, device=device)

    def axis(points: Any, length: int) -> _Axis:
        if length > LONG_AXIS:
            return tuple(points.tolist())
        return tensor(_interpolation(np.arange(length), points)) if length > GRID_POINTS else None

    return _Tables(
        colours=tensor(OPPONENT_COLOURS if planes == 3 else np.eye(1)),
        grid_shape=(len(down), len(across)),
        rows=axis(down, height),
        columns=axis(across, width),
        usual_gains=tensor(np.stack([floored**EXPONENT, colour_gains, colour_gains])[:planes]),
        usual_ring_gains=tensor(np.hypot(RINGS, FLOOR) ** EXPONENT),
        from_rings=tensor(from_rings),
        ring_means=tensor(ring_means),
        finest_mean=tensor(mean_of(in_use[-FINEST_RINGS:])),
        typical_power=tensor(np.where(occupied, typical, 1)),
        reference_mean=tensor(mean_of(reference if len(reference) else in_use[:1])),
        occupied=torch.tensor(occupied, device=device),
    )


def grid(length: int) -> Any:
    """The coefficients along an axis at which gains are computed."""
    if length <= GRID_POINTS:
        return np.arange(length)
    # Closest at the low end, where the gains bend. The mean keeps a point to itself.
    spread = 1 + (length - 2) * np.linspace(0, 1, GRID_POINTS // 2) ** 2
    return np.unique([0, *spread.round().astype(int)])


def _coverage(points: Any) -> Any:
    """How many coefficients each of the grid's points stands for."""
    gaps = np.diff(points, prepend=-1, append=points[-1] + 1)
    return (gaps[:-1] + gaps[1:]) / 2


def _interpolation(places: Any, knots: Any) -> Any:
    """[places, knots]: the weights of linear interpolation."""
    return np.stack([np.interp(places, knots, one_hot) for one_hot in np.eye(len(knots))], 1)
