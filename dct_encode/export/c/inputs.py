"""The C that turns a network's input into that of its layers, for each kind of encoder."""

import math
from typing import Any

from ...data.preprocessing import Preprocessing
from ...encoding.base import kind_name
from ...encoding.encoder import settings_for_batch
from ...layers.integer import Rounding
from ...network.module import SpikingNetwork, config_of
from .encoder import EncoderInC, dct_in_c, pixel_tables
from .interface import InputOrder
from .source import Tables, constants, function, runtime_file


def encoder_in_c(net: SpikingNetwork, order: InputOrder, tables: Tables) -> EncoderInC:
    """It defines `encode` for a still input, or `take_sample` for a stream. It adds to the `tables`."""
    encoder: Any = net.encoder
    preprocessing = config_of(net).preprocessing
    first: Any = net.layers[0]
    if isinstance(first, Rounding) == encoder.fires:
        raise ValueError("The network was quantised with another kind of encoder. Quantise the float one with this.")
    if kind_name(encoder) == "DCTEncoder":
        settings = settings_for_batch(encoder, len(order.shape) + 1)
        return dct_in_c(settings, order.shape, order.channels, preprocessing, tables)
    if kind_name(encoder) == "DirectEncoder":
        return _direct(first.factor, order, preprocessing, tables)
    lines = [
        "(void)state;",
        "for (int i = 0; i < NET_CHANNELS; i++)",
        "    spikes[i] = as_byte(frame[i]);",
        "return 1;",
    ]
    take = function("take_sample(net_state *state, const float *frame, int8_t *spikes)", lines, "int")
    return EncoderInC(constants(INPUT_FACTOR=float(first.factor)), [runtime_file("analog.c"), take])


def _direct(factor: float, order: InputOrder, preprocessing: Preprocessing | None, tables: Tables) -> EncoderInC:
    takes_bytes, full_scale = pixel_tables(order.shape, order.channels, preprocessing, tables)
    size = math.prod(order.shape)
    length = size // order.channels
    lines = [
        f"for (int i = 0; i < {size}; i++) {{",
        f"    const int c = i / {length};",
        f"    const float value = black[c] + pixels[i % {length} * {order.channels} + c] / {full_scale}.0f * range[c];",
        "    for (int t = 0; t < STEPS; t++)",
        f"        spikes[t * {size} + i] = as_byte(value);",
        "}",
    ]
    encode = function("encode(const pixel *pixels, int8_t *spikes)", lines)
    return EncoderInC(constants(INPUT_FACTOR=float(factor)), [runtime_file("analog.c"), encode], takes_bytes)
