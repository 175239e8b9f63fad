"""When the kernels should multiply every input, and not only the events. Times are nanoseconds, fitted on a Zen 5."""

from __future__ import annotations

import torch
from torch import Tensor

from .kernels import events
from .kernels.geometry import Window

# Multiply-accumulates in a nanosecond, for each float that one instruction takes.
DENSE_FLOATS = 5.6
DENSE_BYTES = 11
DOT_PRODUCTS = 22
FLOAT_EVENTS = 3.8
BYTE_EVENTS = 8

EVENT_TIME = 0.45  # To look up an event's weights.
LINE_TIME = 10  # The CPU mispredicts the end of the events under each line of the kernel.
PACKING_TIME = 0.15  # For each int8 weight.
MOST_FLOAT_INPUTS = 160  # Of a neuron. Beyond a first layer's few, torch is as fast as our dense loop.


def pays(x: Tensor, weight: Tensor, window: Window, pixels: int) -> bool:
    """For a layer with this many output `pixels`, over all steps and images."""
    weights = weight.numel()
    inputs = weights // weight.shape[0]
    is_integer = weight.dtype == torch.int8
    lanes = events.register_lanes()
    if lanes < 8 or not (is_integer or (weight.ndim > 2 and inputs <= MOST_FLOAT_INPUTS)):
        return False
    if is_integer:
        dense_speed = lanes * DOT_PRODUCTS if events.has_dot_products() else 8 * DENSE_BYTES
        dense_time = weights / dense_speed + PACKING_TIME * weights / pixels
    else:
        dense_time = weights / (lanes * DENSE_FLOATS)
    event_speed = lanes * (BYTE_EVENTS if is_integer else FLOAT_EVENTS)
    event_time = events.density(x) * (weights / event_speed + EVENT_TIME * inputs) + LINE_TIME * window.kernel[0]
    return dense_time < event_time
