"""`spikegen`, the stand-in for `snntorch.spikegen.rate`."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..checks import checked_int, warn
from ..data.preprocessing import as_float_tensor
from ..torch_utils.internals import constant_when_compiled, is_exported, is_traced
from ..torch_utils.tensors import widen
from . import pipeline
from .encoder import DCTEncoder, settings_of

_NUMBERS = (int, float)  # Not a union, which older versions of torch.compile refuse.
_cached_encoder = lru_cache(maxsize=64, typed=True)(DCTEncoder)
IDLE_GAIN = (
    'whiten="auto" scales each image on its own, so gain and offset do not change its spike rate. Leave them out; '
    "for more or fewer spikes, set a threshold."
)


def spikegen(
    data: Any,
    num_steps: int | None = None,
    gain: float | Tensor = 1,
    offset: float | Tensor = 0,
    first_spike_time: int = 0,
    time_var_input: bool = False,
    **options: Any,
) -> Tensor:
    """Encode `data` as signed spikes: [...] -> [num_steps, ...], with its dtype and device.

    Args:
        data: Images [..., H, W] in [0, 1] or [-1, 1]. With one or two axes, 1-D signals; see `layout`.
        num_steps: The number of steps. Leave it out with `time_var_input`.
        gain: Multiplies the data.
        offset: Is added after the gain.
        first_spike_time: The steps before this one are silent; the whole image is sent in the rest.
        time_var_input: `data` is [T, ...], a frame for each step, and the output has
            `first_spike_time + T` steps. The generator keeps its charge from frame to frame.
        **options: Any option of `DCTEncoder`.

    Examples:
        >>> spikegen(torch.rand(8, 1, 28, 28), num_steps=4, whiten="auto").shape
        torch.Size([4, 8, 1, 28, 28])
    """
    has_colours = options.get("dims") != 1 and options.get("layout") in (None, "CHW", "NCHW")
    adaptive = options.get("whiten") == "auto"
    image = as_float_tensor(data, find_channels=has_colours, any_scale=adaptive)
    silent_steps = checked_int("first_spike_time", first_spike_time, minimum=0)
    if time_var_input:
        if num_steps:
            raise ValueError("With time_var_input=True the first axis of data gives the steps. Leave out num_steps.")
        if not image.ndim or not len(image):
            raise ValueError(f"With time_var_input=True, data must be [T, ...] frames, but got {list(image.shape)}.")
        steps = len(image)
    else:
        if num_steps is None:
            raise ValueError("num_steps is missing. Pass it, as in num_steps=16, or set time_var_input=True.")
        steps = checked_int("num_steps", num_steps) - silent_steps
        if steps < 1:
            raise ValueError(f"first_spike_time ({first_spike_time}) must be below num_steps ({num_steps}).")
    if not (isinstance(gain, _NUMBERS) and isinstance(offset, _NUMBERS) and (gain, offset) == (1, 0)):
        if adaptive and isinstance(gain, _NUMBERS) and isinstance(offset, _NUMBERS) and not is_traced():
            warn(IDLE_GAIN)
        options = {**options, "dtype": options.get("dtype") or image.dtype}
        image = widen(image) * gain + offset

    if time_var_input:
        # A bare series is a signal of one value at each step; `squeeze` leaves ON and OFF apart.
        frames = image if image.ndim > 1 else image[:, None]
        spikes, _ = pipeline.encode_frames(frames, settings_of(_encoder(steps, options)))
        spikes = spikes if image.ndim > 1 else spikes.squeeze(1)
    elif is_traced() and not (is_exported() or options.get("differentiable")):  # The compiler cannot build an encoder.
        spikes = pipeline.encode_operator(image.detach(), _settings_json(steps, *options.items()))
    else:
        spikes = _encoder(steps, options).forward(image)
    if silent_steps:
        pipeline.check_size([silent_steps + steps, *spikes.shape[1:]], spikes.dtype, spikes.device)
        spikes = torch.cat([spikes.new_zeros(silent_steps, *spikes.shape[1:]), spikes])
    return spikes


def _encoder(steps: int, options: dict[str, Any]) -> DCTEncoder:
    """Reusing one is faster."""
    are_hashable = all(
        value is None or isinstance(value, int | float | str | torch.dtype) for value in options.values()
    )
    return (_cached_encoder if are_hashable else DCTEncoder)(steps, **options)


@constant_when_compiled
def _settings_json(steps: int, *options: tuple[str, Any]) -> str:
    return settings_of(_encoder(steps, dict(options))).to_json()
