"""The C that turns a network's input into that of its layers, for each kind of encoder."""

import math
from typing import Any

import numpy as np

from ...data.preprocessing import Preprocessing
from ...encoding.base import kind_name
from ...encoding.encoder import settings_for_batch
from ...encoding.sound import BANDS, FRAMES, MASKING, SoundEncoder
from ...encoding.streams import LEVELS, WindowEncoder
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
    if isinstance(encoder, WindowEncoder):
        return _windows(encoder, order.channels, tables)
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


def _windows(encoder: Any, channels: int, tables: Tables) -> EncoderInC:
    """For `runtime/windows.c`."""
    is_sound = isinstance(encoder, SoundEncoder)
    frame = encoder.frame if is_sound else encoder.window  # The samples that are transformed at once.
    calibration = encoder.get_extra_state()[3:].view(channels, -1).numpy()
    tables.add("offsets", calibration[:, 0], "float32")
    tables.add("gains", calibration[:, 2:] * LEVELS, "float32")
    tables.add("cosines", encoder.cosines, "float32")
    sizes: dict[str, float] = {"FRAME": frame, "HOP": encoder.hop, "FEATURES": encoder.features, "LEVELS": LEVELS}
    state = [
        f"float samples[NET_CHANNELS * {frame}]; /* The latest, as a ring. */",
        "int32_t charges[NET_SPIKES];",
        "int32_t oldest, since_last_step, has_begun;",
    ]
    words = frame + encoder.features
    history = FRAMES * encoder.frequencies if is_sound else 0
    if is_sound:
        angles = 2 * np.pi * np.arange(frame) / frame
        tables.add("circle", np.stack([np.cos(angles), np.sin(angles)], 1), "float32")
        for name in ("taper", "bands", "time_cosines"):
            tables.add(name, getattr(encoder, name), "float32")
        tables.add("energy_scales", [level**-2 if level else 0 for level in calibration[:, 1]], "float32")
        sizes |= {"BANDS": BANDS, "BINS": encoder.bands.shape[1], "MASKING": MASKING}
        sizes |= {"FRAMES": FRAMES, "FREQUENCIES": encoder.frequencies}
        state.append(f"float history[NET_CHANNELS * {history}]; /* The last frames' DCT across the bands. */")
    runtime = runtime_file("windows.c").replace("COEFFICIENTS", f"{'sound' if is_sound else 'sensor'}_coefficients")
    ram = {"transform_latest": 4 * words, "energies": 4 * BANDS}
    return EncoderInC(constants(**sizes), [runtime], False, ram, state, 4 * (channels * (words + history) + 3))
