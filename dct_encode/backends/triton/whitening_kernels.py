"""The kernels for `whiten="auto"`, which follow `encoding.adaptive`.

A program takes one image. So its rounding cannot depend on the batch, and float32 is enough. An image has `PLANES`
planes, 1 or 3; a grey one is computed as the first of three, and the compiler drops the other two.
"""

import math

import triton
import triton.language as tl

from ...encoding import adaptive, drawings

RINGS = tl.constexpr(len(adaptive.RINGS))
RING_SLOTS = tl.constexpr(16)
# The rows of the table of rings, and the planes of a small image's tables.
FINEST, TYPICAL, REFERENCE, OCCUPIED, USUAL = (tl.constexpr(16 * row) for row in range(5))
DOWN, ACROSS, CURVE_DOWN, CURVE_ACROSS, GAINS = map(tl.constexpr, range(5))
RING_MEANS = tl.constexpr(6)
RING_SHAPES = tl.constexpr(6 + len(adaptive.RINGS))

ADAPTATION = tl.constexpr(adaptive.ADAPTATION)
BLURRED = tl.constexpr(adaptive.BLURRED)
DEBLURRING = tl.constexpr(adaptive.DEBLURRING)
DRAWING_SKEWNESS = tl.constexpr(adaptive.DRAWING_SKEWNESS)
MAX_CORRECTION = tl.constexpr(adaptive.MAX_CORRECTION)
MAX_FOURTH_MOMENT = tl.constexpr(adaptive.MAX_FOURTH_MOMENT)
MIN_WIENER_GAIN = tl.constexpr(adaptive.MIN_WIENER_GAIN)
SPIKE_RATE = tl.constexpr(adaptive.SPIKE_RATE)
TINY = tl.constexpr(adaptive.TINY)
ROUNDING = tl.constexpr(adaptive.ROUNDING_EPSILONS * 2.0**-23)
NOISE_POWER = tl.constexpr(math.pi / 2 / 36)
HALF, THIRD, SIXTH = (tl.constexpr(share**-0.5) for share in (2, 3, 6))  # Their square roots.
GROUND_WIDTH = tl.constexpr(drawings.GROUND_WIDTH)
LEAST_GROUND = tl.constexpr(drawings.LEAST_GROUND)
GROUND_FADE = tl.constexpr(drawings.GROUND_FADE)
PLAIN_GROUND = tl.constexpr(drawings.PLAIN_GROUND)
INFINITY = tl.constexpr(math.inf)


@triton.jit
def _load(first: tl.tensor, stride: tl.tensor, inside: tl.tensor, PLANES: tl.constexpr) -> tl.tuple:
    red = tl.load(first, inside, 0.0).to(tl.float32)
    if PLANES == 1:
        return red, red, red
    green = tl.load(first + stride, inside, 0.0).to(tl.float32)
    return red, green, tl.load(first + 2 * stride, inside, 0.0).to(tl.float32)


@triton.jit
def _store(first: tl.tensor, stride: tl.tensor, inside: tl.tensor, planes: tl.tuple, PLANES: tl.constexpr) -> None:
    for plane in tl.static_range(PLANES):
        tl.store(first + plane * stride, planes[plane].to(first.dtype.element_ty), inside)


@triton.jit
def _extremes(planes: tl.tuple, inside: tl.tensor) -> tl.tuple:
    """Each plane's least and largest value, in 4 slots."""
    slot = tl.arange(0, 4)
    low = tl.zeros([4], tl.float32)
    high = tl.zeros([4], tl.float32)
    for plane in tl.static_range(3):
        low = tl.where(slot == plane, tl.min(tl.where(inside, planes[plane], INFINITY)), low)
        high = tl.where(slot == plane, tl.max(tl.where(inside, planes[plane], -INFINITY)), high)
    return low, high


@triton.jit
def _inverse_range(low: tl.tensor, high: tl.tensor) -> tl.tensor:
    """0 for a flat image."""
    spread = tl.max(high - low)
    is_flat = spread <= tl.max(tl.maximum(-low, high)) * ROUNDING
    return tl.where(is_flat, 0.0, 1 / tl.where(is_flat, 1.0, spread))


@triton.jit
def _opponent(planes: tl.tuple, mean: tl.tensor, scale: tl.tensor, PLANES: tl.constexpr) -> tl.tuple:
    red, green, blue = planes
    if PLANES == 1:
        return (red - mean) * scale, red, red
    brightness = ((red - mean) + (green - mean) + (blue - mean)) * (scale * THIRD)
    return brightness, (red - blue) * (scale * HALF), ((red - green) + (blue - green)) * (scale * SIXTH)


@triton.jit
def _rgb(planes: tl.tuple, PLANES: tl.constexpr) -> tl.tuple:
    a, b, c = planes
    if PLANES == 1:
        return a, a, a
    return a * THIRD + b * HALF + c * SIXTH, a * THIRD - c * (2 * SIXTH), a * THIRD - b * HALF + c * SIXTH


@triton.jit
def _moments(planes: tl.tuple) -> tl.tuple:
    """The sums of the magnitudes and of the fourth powers."""
    a, b, c = planes
    return tl.sum(tl.abs(a) + tl.abs(b) + tl.abs(c)), tl.sum(a * a * a * a + b * b * b * b + c * c * c * c)


@triton.jit
def _at_spike_rate(planes: tl.tuple, magnitude: tl.tensor, moment: tl.tensor) -> tl.tuple:
    a, b, c = planes
    gain = 1 / tl.maximum(magnitude / SPIKE_RATE, tl.sqrt(tl.sqrt(tl.maximum(moment / MAX_FOURTH_MOMENT, TINY))))
    return tl.clamp(a * gain, -1.0, 1.0), tl.clamp(b * gain, -1.0, 1.0), tl.clamp(c * gain, -1.0, 1.0)


@triton.jit
def _likeness_to_drawing(second_moment: tl.tensor, third_moment: tl.tensor) -> tl.tensor:
    variance = tl.maximum(second_moment, TINY)
    return tl.clamp(tl.abs(third_moment / variance / tl.sqrt(variance)) - DRAWING_SKEWNESS, 0.0, 1.0)


@triton.jit
def _ring_gains(
    power: tl.tensor, brightness: tl.tensor, differences: tl.tensor, likeness: tl.tensor, rings: tl.tensor
) -> tl.tensor:
    """From the rings' power in this plane and in the brightness, and the mean magnitude of the fourth differences."""
    rings += tl.arange(0, RING_SLOTS)
    occupied = tl.load(rings + OCCUPIED) > 0
    noise = tl.minimum(tl.sum(power * tl.load(rings + FINEST)), differences * differences * NOISE_POWER)
    wiener = tl.maximum(tl.where(occupied, 1 - noise / tl.maximum(power, TINY), 1.0), MIN_WIENER_GAIN)
    relative = brightness / tl.maximum(tl.load(rings + TYPICAL), TINY)
    excess = tl.maximum(relative, TINY) / tl.maximum(tl.sum(relative * tl.load(rings + REFERENCE)), TINY)
    logarithm = -(tl.log(excess) * ADAPTATION + tl.log(tl.minimum(excess / BLURRED, 1.0)) * DEBLURRING) / 2
    correction = tl.where(occupied, tl.clamp(tl.exp(logarithm), 1 / MAX_CORRECTION, MAX_CORRECTION), 1.0)
    return wiener * correction * tl.exp(-likeness * tl.log(tl.maximum(tl.load(rings + USUAL), TINY)))


@triton.jit
def _between(left: tl.tensor, x: tl.tensor, right: tl.tensor, PRECISION: tl.constexpr) -> tl.tensor:
    return tl.dot(tl.dot(left, x, input_precision=PRECISION), right, input_precision=PRECISION)


@triton.jit
def _ring_power(spectrum: tl.tensor, tables: tl.tensor, size: tl.constexpr) -> tl.tensor:
    power = tl.zeros([RING_SLOTS], tl.float32)
    for ring in range(RINGS):
        mean = tl.sum(spectrum * spectrum * tl.load(tables + (RING_MEANS + ring) * size))
        power = tl.where(tl.arange(0, RING_SLOTS) == ring, mean, power)
    return power


@triton.jit
def _filtered(
    x: tl.tensor,
    brightness: tl.tensor,
    likeness: tl.tensor,
    inner_pixels: tl.tensor,
    tables: tl.tensor,
    rings: tl.tensor,
    IS_COLOUR: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tuple:
    """One plane after its gains, and the power of its rings. A plane of colour needs that of the `brightness`."""
    size: tl.constexpr = x.numel
    down = tl.load(tables + DOWN * size)
    across = tl.load(tables + ACROSS * size)
    spectrum = _between(down, x, tl.trans(across), PRECISION)
    power = _ring_power(spectrum, tables, size)
    curves = tl.load(tables + CURVE_DOWN * size), tl.trans(tl.load(tables + CURVE_ACROSS * size))
    differences = tl.sum(tl.abs(_between(curves[0], x, curves[1], PRECISION))) / inner_pixels
    by_ring = _ring_gains(power, brightness if IS_COLOUR else power, differences, likeness, rings)
    gains = tl.zeros_like(x)
    for ring in range(RINGS):
        gain = tl.sum(tl.where(tl.arange(0, RING_SLOTS) == ring, by_ring, 0.0))
        gains += gain * tl.load(tables + (RING_SHAPES + ring) * size)
    gains *= tl.load(tables + (GAINS + IS_COLOUR) * size)
    return _between(tl.trans(down), spectrum * gains, across, PRECISION), power


@triton.jit
def whiten_small(
    images: tl.tensor,
    image_stride: tl.tensor,
    plane_stride: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    tables: tl.tensor,
    rings: tl.tensor,
    out: tl.tensor,
    PLANES: tl.constexpr,
    SIDE: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:
    """All of it, for an image that fits in a square of `SIDE`."""
    image = tl.program_id(0).to(tl.int64)
    row = tl.arange(0, SIDE)[:, None]
    column = tl.arange(0, SIDE)[None, :]
    inside = (row < height) & (column < width)
    pixels = height * width
    inner = (height - 2) * (width - 2)
    tables += row * SIDE + column
    planes = _load(
        images + image * image_stride + row * row_stride + column * column_stride, plane_stride, inside, PLANES
    )
    low, high = _extremes(planes, inside)
    mean = tl.sum(planes[0] + planes[1] + planes[2]) / (3 * pixels)
    a, b, c = _opponent(planes, mean, _inverse_range(low, high), PLANES)
    a = tl.where(inside, a, 0.0)
    likeness = _likeness_to_drawing(tl.sum(a * a) / pixels, tl.sum(a * a * a) / pixels) * (PLANES == 1)
    a, power = _filtered(a, likeness, likeness, inner, tables, rings, 0, PRECISION)
    if PLANES == 3:
        b, _ = _filtered(b, power, likeness, inner, tables, rings, 1, PRECISION)
        c, _ = _filtered(c, power, likeness, inner, tables, rings, 1, PRECISION)
    planes = _rgb((a, b, c), PLANES)
    magnitude, moment = _moments(planes)
    planes = _at_spike_rate(planes, magnitude / (3 * pixels), moment / (3 * pixels))
    _store(out + image * PLANES * pixels + row * width + column, pixels, inside, planes, PLANES)


@triton.jit
def to_opponent(
    images: tl.tensor, pixels: tl.tensor, out: tl.tensor, likeness: tl.tensor, PLANES: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """The start for a larger image: fills `out` with normalised opponent colours, and `likeness` to a drawing."""
    first = tl.program_id(0).to(tl.int64) * PLANES * pixels + tl.arange(0, BLOCK)
    low = tl.full([4], INFINITY, tl.float32)
    high = -low
    total = 0.0
    for start in range(0, pixels, BLOCK):
        inside = start + tl.arange(0, BLOCK) < pixels
        planes = _load(images + first + start, pixels, inside, PLANES)
        least, most = _extremes(planes, inside)
        low = tl.minimum(low, least)
        high = tl.maximum(high, most)
        total += tl.sum(planes[0] + planes[1] + planes[2])
    scale = _inverse_range(low, high)
    squares = 0.0
    cubes = 0.0
    for start in range(0, pixels, BLOCK):
        inside = start + tl.arange(0, BLOCK) < pixels
        planes = _opponent(_load(images + first + start, pixels, inside, PLANES), total / (3 * pixels), scale, PLANES)
        _store(out + first + start, pixels, inside, planes, PLANES)
        brightness = tl.where(inside, planes[0], 0.0)
        squares += tl.sum(brightness * brightness)
        cubes += tl.sum(brightness * brightness * brightness)
    tl.store(likeness + tl.program_id(0), _likeness_to_drawing(squares / pixels, cubes / pixels) * (PLANES == 1))


@triton.jit
def ring_gains(
    power: tl.tensor,
    differences: tl.tensor,
    inner_pixels: tl.tensor,
    likeness: tl.tensor,
    rings: tl.tensor,
    out: tl.tensor,
    PLANES: tl.constexpr,
) -> None:
    """The middle: fills `out` [images, planes, rings] from such a `power`, and each plane's summed `differences`."""
    image = tl.program_id(0)
    inside = tl.arange(0, RING_SLOTS) < RINGS
    first = image * PLANES * RINGS + tl.arange(0, RING_SLOTS)
    powers = _load(power + first, RINGS, inside, PLANES)
    for plane in tl.static_range(PLANES):
        mean = tl.load(differences + image * PLANES + plane).to(tl.float32) / inner_pixels
        gains = _ring_gains(powers[plane], powers[0], mean, tl.load(likeness + image), rings)
        tl.store(out + first + plane * RINGS, gains.to(out.dtype.element_ty), inside)


@triton.jit
def from_opponent(
    filtered: tl.tensor, pixels: tl.tensor, out: tl.tensor, PLANES: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """The end: fills `out` with the image in RGB, at the spike rate."""
    first = tl.program_id(0).to(tl.int64) * PLANES * pixels + tl.arange(0, BLOCK)
    magnitude = 0.0
    moment = 0.0
    for start in range(0, pixels, BLOCK):
        inside = start + tl.arange(0, BLOCK) < pixels
        sums = _moments(_rgb(_load(filtered + first + start, pixels, inside, PLANES), PLANES))
        magnitude += sums[0] / (3 * pixels)
        moment += sums[1] / (3 * pixels)
    for start in range(0, pixels, BLOCK):
        inside = start + tl.arange(0, BLOCK) < pixels
        planes = _rgb(_load(filtered + first + start, pixels, inside, PLANES), PLANES)
        _store(out + first + start, pixels, inside, _at_spike_rate(planes, magnitude, moment), PLANES)


@triton.jit
def plain_drawings(
    images: tl.tensor, whitened: tl.tensor, pixels: tl.tensor, out: tl.tensor, BLOCK: tl.constexpr
) -> None:
    """Follows `encoding.drawings.with_plain_drawings`. Each pass over the image needs the result of the one before."""
    first = tl.program_id(0).to(tl.int64) * pixels + tl.arange(0, BLOCK)
    low = tl.full([BLOCK], INFINITY, tl.float32)
    high = -low
    for start in range(0, pixels, BLOCK):
        inside = start + tl.arange(0, BLOCK) < pixels
        low = tl.minimum(low, tl.load(images + first + start, inside, INFINITY))
        high = tl.maximum(high, tl.load(images + first + start, inside, -INFINITY))
    least = tl.min(low)
    scale = _inverse_range(least + tl.zeros([1], tl.float32), tl.max(high) + tl.zeros([1], tl.float32))
    dark = 0.0
    for start in range(0, pixels, BLOCK):
        inside = start + tl.arange(0, BLOCK) < pixels
        x = (tl.load(images + first + start, inside, 0.0) - least) * scale
        dark += tl.sum(tl.where(inside & (x < 0.5), 1.0, 0.0))
    end = tl.where(2 * dark > pixels, 0.0, 1.0)  # Of the range, at which the ground lies.
    count = 0.0
    total = 0.0
    for start in range(0, pixels, BLOCK):
        inside = start + tl.arange(0, BLOCK) < pixels
        x = (tl.load(images + first + start, inside, 0.0) - least) * scale
        is_ground = inside & (tl.abs(x - end) < GROUND_WIDTH)
        count += tl.sum(tl.where(is_ground, 1.0, 0.0))
        total += tl.sum(tl.where(is_ground, x, 0.0))
    ground = total / count
    deviation = 0.0
    for start in range(0, pixels, BLOCK):
        inside = start + tl.arange(0, BLOCK) < pixels
        x = (tl.load(images + first + start, inside, 0.0) - least) * scale
        deviation += tl.sum(tl.where(inside & (tl.abs(x - end) < GROUND_WIDTH), tl.abs(x - ground), 0.0)) / count
    likeness = tl.clamp((count / pixels - LEAST_GROUND) / GROUND_FADE, 0.0, 1.0)
    likeness *= tl.clamp(2 - deviation / PLAIN_GROUND, 0.0, 1.0)
    for start in range(0, pixels, BLOCK):
        inside = start + tl.arange(0, BLOCK) < pixels
        x = (tl.load(images + first + start, inside, 0.0) - least) * scale
        drawing = (x - ground) / tl.maximum(ground, 1 - ground)
        other = tl.load(whitened + first + start, inside, 0.0)
        tl.store(out + first + start, likeness * drawing + (1 - likeness) * other, inside)
