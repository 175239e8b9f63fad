"""`DCTEncoder`'s constants, tables and list of calls, for `runtime/encoder.c`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data.preprocessing import Preprocessing
from ...encoding import adaptive, drawings, whitening
from ...encoding.generator import spike_shape
from ...encoding.pipeline import required_thresholds
from ...encoding.ranges import CHROMA_OFFSET, TO_YCBCR
from ...encoding.settings import Settings, is_colour, on_off_axis
from ...encoding.transform import laid_out_length, transform_for, without_idle_blocks
from ...encoding.units import saturation
from .source import Tables, constants, function, literal, runtime_file

ADAPTIVE_CONSTANTS = (
    *("ADAPTATION", "BLURRED", "COLOUR_EXPONENT", "COLOUR_GAIN", "DEBLURRING", "DRAWING_SKEWNESS", "EXPONENT"),
    *("FLOOR", "MAX_CORRECTION", "MAX_FOURTH_MOMENT", "MIN_WIENER_GAIN", "SPIKE_RATE", "TINY"),
)


class EncoderInC(NamedTuple):
    """The C for an encoder."""

    constants: str
    definitions: list[str]
    takes_bytes: bool = False
    ram: Mapping[str, int] = {}  # Its arrays' bytes, by a name that tells if they are used.
    state: Sequence[str] = ()  # Its fields in a stream's state.
    state_bytes: int = 0

    @property
    def pixel_type(self) -> str:
        """Of a still input's values."""
        return "uint8_t" if self.takes_bytes else "float"


def dct_in_c(
    settings: Settings, shape: Sequence[int], channels: int, preprocessing: Preprocessing | None, tables: Tables
) -> EncoderInC:
    """For samples of this shape, whose `channels` come last. It adds to the `tables`."""
    image = torch.empty(1, *shape, dtype=torch.float32, device="cpu")
    dims = settings.dims_for(image.ndim)
    rows, columns = (1, *shape[-dims:])[-2:]
    planes = math.prod(shape) // (rows * columns)
    blocks = without_idle_blocks(settings, dims)
    side, stride, frequencies = blocks.block(dims)
    transform = transform_for(image, blocks)
    schedule = transform.schedule
    negative, positive, trigger, _ = required_thresholds(settings, schedule.period, "Export to C")
    out_rows = laid_out_length(rows, side, stride) if dims == 2 else 1
    out_columns = laid_out_length(columns, side, stride)
    gap = 0  # From a value's ON spike to its OFF spike.
    if settings.on_off:
        gap = math.prod(spike_shape(image, settings)[on_off_axis(image.ndim, settings) :]) // 2

    sizes = {"PLANES": planes, "ROWS": rows, "COLUMNS": columns, "AREA": rows * columns}
    sizes |= {"OUT_ROWS": out_rows, "OUT_COLUMNS": out_columns, "ON_OFF_GAP": gap, "FREQUENCIES": frequencies}
    sizes |= {"BLOCK_ROWS": side ** (dims - 1), "BLOCK_COLUMNS": side, "BLOCK_STRIDE": stride}
    numbers = {"NEGATIVE": float(negative), "POSITIVE": float(positive), "TRIGGER": float(trigger)}
    tables.add("analysis", transform.analysis, "float32")
    tables.add("synthesis", transform.synthesis.T, "float32")
    tables.add("shares", schedule.weights, "float32")
    tables.add("schedule", [schedule.row(step) for step in range(schedule.steps)], "int32")
    for name, length in (("cosines_down", rows), ("cosines_across", columns)) if settings.whiten else ():
        tables.add(name, np.cos(np.arange(4 * length) * np.pi / (2 * length)), "float32")
    if settings.adaptive:
        numbers |= _adaptive_tables(image, settings, tables)

    takes_bytes, full_scale = pixel_tables(shape, channels, preprocessing, tables)
    calls = [f"read_pixels(pixels, {channels}, {full_scale}, black, range);"]
    calls += _conditioning(image, settings, tables)
    if (bound := saturation(settings, schedule.period)) < math.inf:
        calls.append(f"saturate({literal(float(bound))});")
    encode = function("encode(const pixel *pixels, int8_t *spikes)", [*calls, "encode_blocks(spikes);"])
    ram = {"image": 4 * image.numel(), "dct": 4 * (rows * columns + max(rows, columns)), "generate": 8 * frequencies}
    ram["drawing"] = 4 * rows * columns
    return EncoderInC(constants(**sizes, **numbers), [runtime_file("encoder.c"), encode], takes_bytes, ram)


def pixel_tables(
    shape: Sequence[int], channels: int, preprocessing: Preprocessing | None, tables: Tables
) -> tuple[bool, int]:
    """Adds `black` and `range`. Returns whether the input is bytes, and their full scale; floats need no scaling."""
    is_picture = len(shape) == 3 and channels == shape[0]
    known = preprocessing if is_picture and preprocessing and preprocessing.black is not None else None
    black, white = np.array([known.black, known.white] if known else [[0], [1]])
    tables.add("black", np.broadcast_to(black, channels), "float32")
    tables.add("range", np.broadcast_to(white - black, channels), "float32")
    return known is not None, 255 if known else 1


def _conditioning(image: Tensor, settings: Settings, tables: Tables) -> Iterator[str]:
    """The calls for `pipeline.condition`."""
    together = 3 if is_colour(image, settings) else 1
    each_image = f"for (int first = 0; first < PLANES; first += {together})"
    if settings.ycbcr and together == 3:
        tables.add("to_ycbcr", TO_YCBCR, "float32")
        tables.add("chroma_offsets", [0, CHROMA_OFFSET, CHROMA_OFFSET], "float32")
        yield from (each_image, "    mix_colours(first, to_ycbcr, 0, chroma_offsets);")
    if settings.channel_gains:
        tables.add("channel_offsets", settings.channel_offsets, "float32")
        tables.add("channel_gains", settings.channel_gains, "float32")
        yield f"scale_channels({len(settings.channel_gains)}, channel_offsets, channel_gains);"
    if drawings.applies_to(image, settings):
        yield from (each_image, f"    whiten_unless_drawing(first, {settings.dims_for(image.ndim) == 2:d});")
    elif settings.adaptive:
        opponent = tables.add("opponent_colours", adaptive.OPPONENT_COLOURS, "float32") if together == 3 else "NULL"
        may_be_drawing = together == 1 and settings.dims_for(image.ndim) == 2
        yield from (each_image, f"    whiten_auto(first, {opponent}, {may_be_drawing:d});")
    elif settings.whiten:
        brightness, colour = whitening.gains_for(image, settings)
        tables.add("brightness_gains", brightness, "float32")
        other = tables.add("colour_gains", colour, "float32") if together == 3 else "brightness_gains"
        yield from (each_image, f"    whiten_fixed(first, {together}, brightness_gains, {other});")


def _adaptive_tables(image: Tensor, settings: Settings, tables: Tables) -> dict[str, float]:
    """Adds them, and returns the constants."""
    planes = adaptive.as_planes(image, settings)
    known = adaptive.tables_for(planes, torch.float64)
    tables.add("grid_down", adaptive.grid(planes.shape[2]), "float32")
    tables.add("grid_across", adaptive.grid(planes.shape[3]), "float32")
    tables.add("ring_centres", adaptive.RINGS, "float32")
    tables.add("typical_power", known.typical_power, "float32")
    tables.add("finest_rings", known.finest_mean, "float32")
    tables.add("reference_rings", known.reference_mean, "float32")
    return {
        **{name: getattr(adaptive, name) for name in ADAPTIVE_CONSTANTS},
        **{name: getattr(drawings, name) for name in ("GROUND_WIDTH", "LEAST_GROUND", "GROUND_FADE", "PLAIN_GROUND")},
        "ROUNDING": adaptive.ROUNDING_EPSILONS * torch.finfo(torch.float32).eps,
        "RINGS": len(adaptive.RINGS),
        "GRID_ROWS": known.grid_shape[0],
        "GRID_COLUMNS": known.grid_shape[1],
    }
