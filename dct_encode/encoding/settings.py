"""The immutable record of everything that decides an encoder's output, and what it makes of the input's axes.

A layout names the last axes. Any before those are samples, which never affect each other. Without a layout, input with
one or two axes is signals, and any other is images.
"""

import json
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import torch
from torch import Tensor

from ..checks import checked_int, one_of
from ..data.preprocessing import as_float_tensor

NAMED_BASES = ("dct", "pca", "orthonormal", "random")
LAYOUTS = ("CHW", "HW", "CL", "L", "C", "NCHW", "NHW", "NCL", "NL", "NC")
CYCLIC_IF_IT_FITS = "cyclic if it fits"  # Else progressive. Only stored encoders have it.
SCHEDULES = (None, "cyclic", "progressive", "phase", CYCLIC_IF_IT_FITS)
USUAL_STEPS = 16  # The first that `convert` tries.
MAX_PHASE_STEPS = 24  # The bits of a float32.
MAX_AXES = 16
FITTED_GAINS = 24  # At 12 frequencies, for brightness and for colour.
DTYPES = ("float32", "float64", "float16", "bfloat16", "int8", "int16", "int32", "int64", "uint8", "bool")


@dataclass(frozen=True)
class Settings:
    """`DCTEncoder`'s arguments as plain values, followed by what calibration found.

    Holding no tensors makes the record hashable, immune to `.half()` and free to read on any device.
    """

    num_steps: int
    block_size: int | None
    stride: int | None
    dims: int | None
    ycbcr: bool
    basis: str | tuple[float, ...]
    seed: int
    schedule: str | None
    frequencies: int | None
    last_frequencies: int | None
    threshold: tuple[float, ...] | None
    percentiles: tuple[float, ...] | None
    on_off: bool
    dtype: str | None
    fused: bool
    whiten: float | Literal["auto"] = 0.0
    differentiable: bool = False
    layout: str | None = None
    peak: float | None = None
    fitted_threshold: tuple[float, ...] | None = None
    fitted_basis: tuple[float, ...] | None = None
    channel_axis: int | None = None
    channel_offsets: tuple[float, ...] | None = None
    channel_gains: tuple[float, ...] | None = None
    fitted_gains: tuple[float, ...] | None = None
    plain_drawings: bool = False  # See drawings.py. Only stored encoders are without it.
    has_chosen_steps: bool = False  # `convert` chose `num_steps`, so a state dict may bring its own.

    def __post_init__(self) -> None:
        object.__setattr__(self, "num_steps", checked_int("num_steps", self.num_steps))
        object.__setattr__(self, "seed", checked_int("seed", self.seed, minimum=0))
        for name in ("block_size", "stride", "dims", "frequencies", "last_frequencies"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checked_int(name, getattr(self, name)))
        one_of("dims", self.dims, (None, 1, 2))
        if self.schedule != CYCLIC_IF_IT_FITS:
            one_of("schedule", self.schedule, SCHEDULES[:-1])
        one_of("dtype", self.dtype, (None, *DTYPES))
        if isinstance(self.basis, str):
            one_of("basis", self.basis, NAMED_BASES)
        if self.dtype in ("uint8", "bool") and not self.on_off:
            raise ValueError(f"{self.dtype} cannot hold a spike of -1. Use dtype=torch.int8, or on_off=True.")
        if self.differentiable and self.dtype and "float" not in self.dtype:
            raise ValueError(f"{self.dtype} spikes cannot carry a gradient. Leave out dtype or differentiable.")
        if self.schedule == "phase" and (self.threshold or self.percentiles or self.num_steps > MAX_PHASE_STEPS):
            raise ValueError(
                f'schedule="phase" halves its own threshold at each step, for up to {MAX_PHASE_STEPS} steps. '
                "Leave out threshold and percentiles; calibrate sets its range."
            )
        if self.last_frequencies and self.schedule in ("progressive", "phase"):
            raise ValueError('last_frequencies needs cycles. Use schedule="cyclic", or frequencies instead.')
        self._check_layout()
        self._check_thresholds()
        self._check_whitening()
        self._check_calibration()
        self.block(self.usual_dims)

    def _check_layout(self) -> None:
        one_of("layout", self.layout, (None, *LAYOUTS))
        if self.layout and self.dims not in (None, self.stated_dims):
            raise ValueError(f"dims={self.dims} does not go with layout={self.layout!r}. Pass the layout alone.")
        blocks = (self.block_size or 1) > 1 or not isinstance(self.basis, str)
        if self.unrelated_features and (self.whiten or blocks):
            raise ValueError(
                f"With layout={self.layout!r} each feature is encoded on its own, so there is nothing to whiten or to "
                "cut into blocks. To bring features to one range, use calibrate(batches)."
            )

    def _check_thresholds(self) -> None:
        threshold = self.threshold
        percentiles = self.percentiles
        if threshold is not None and percentiles is not None:
            raise ValueError("Give either threshold or percentiles, not both.")
        if threshold is not None and not (
            len(threshold) == 2 and -math.inf < threshold[0] < 0 < threshold[1] < math.inf
        ):
            raise ValueError(
                f"threshold must be a positive number or a (negative, positive) pair, but got {threshold}."
            )
        if percentiles is not None and not (len(percentiles) == 2 and 0 <= percentiles[0] < percentiles[1] <= 100):
            raise ValueError(
                f"percentiles must be a rising pair within 0..100, like (6.5, 93.5), but got {percentiles}."
            )

    def _check_calibration(self) -> None:
        """It may come from a file."""
        threshold = self.fitted_threshold or (-1, 1)
        channels = len(self.channel_gains or ())
        positive = [1 if self.peak is None else self.peak, *(self.channel_gains or ()), *(self.fitted_gains or ())]
        valid = (
            len(threshold) == 2
            and threshold[0] < 0 < threshold[1]
            and min(positive) > 0
            and len(self.channel_offsets or ()) == channels
            and (self.channel_axis or 0) in (range(-MAX_AXES, 0) if channels else (0,))
            and len(self.fitted_gains or ()) in (0, FITTED_GAINS)
        )
        if not valid:
            raise ValueError("The encoder's calibration is damaged: calibrate could not have given these values.")

    def _check_whitening(self) -> None:
        if not self.adaptive:
            if isinstance(self.whiten, str) or not 0 <= self.whiten < math.inf:
                raise ValueError(f'whiten must be "auto", True, False or a positive gain, but got {self.whiten!r}.')
            object.__setattr__(self, "whiten", float(self.whiten))
        given = {"ycbcr": self.ycbcr, "percentiles": self.percentiles, "last_frequencies": self.last_frequencies}
        given['schedule="cyclic"'] = self.schedule == "cyclic"
        if self.whiten and any(given.values()):
            clashing = ", ".join(name for name, value in given.items() if value)
            raise ValueError(f"whiten has its own colours, range and schedule. Leave out {clashing}.")

    @property
    def spike_range(self) -> float:
        """The value that a spike at every step stands for, with the default thresholds."""
        return 1.0 if self.whiten else self.peak or 1.0

    @property
    def adaptive(self) -> bool:
        """Whether each image is whitened and scaled on its own, so that the input's units do not matter."""
        return self.whiten == "auto"

    @property
    def has_fixed_gains(self) -> bool:
        """Whether all images are whitened alike."""
        return bool(self.whiten) and not self.adaptive

    @property
    def unrelated_features(self) -> bool:
        """Whether the layout says that no value has neighbours."""
        return self.layout in ("C", "NC")

    @property
    def stated_dims(self) -> int | None:
        """The axes of a block, if `layout` or `dims` states them."""
        return (2 if self.layout.endswith("HW") else 1) if self.layout else self.dims

    @property
    def usual_dims(self) -> int:
        """The block's axes before any input is seen: two, unless the options only suit signals."""
        if self.stated_dims is None and not isinstance(self.basis, str):
            size = math.isqrt(len(self.basis))
            return 1 if self.block_size == size or math.isqrt(size) ** 2 != size else 2
        return self.stated_dims or 2

    def dims_for(self, ndim: int) -> int:
        """How many trailing axes of an input with `ndim` axes are cut into blocks."""
        return self.stated_dims or (1 if ndim <= 2 else 2)

    def block(self, dims: int) -> tuple[int, int, int]:
        """The side of a block, the stride, and the number of frequencies kept."""
        usual_size = 1 if self.unrelated_features else 16
        size = usual_size if isinstance(self.basis, str) else math.isqrt(len(self.basis))
        side = self.block_size or round(size ** (1 / dims))
        if not isinstance(self.basis, str) and side**dims != size:
            raise ValueError(
                f"The basis is {size}x{size}, but a {dims}-D block of side {side} holds {side**dims} values. "
                "Pass a matching basis, block_size or dims."
            )
        stride = self.stride or side
        frequencies = self.frequencies or side**dims
        if stride > side:
            raise ValueError(f"stride {stride} is above block_size {side} and would skip pixels. Use at most {side}.")
        if frequencies > side**dims:
            raise ValueError(f"frequencies is {frequencies}, but a block has only {side**dims}. Pass at most that.")
        if (self.last_frequencies or 0) > frequencies:
            raise ValueError(
                f"last_frequencies is {self.last_frequencies}, but a cycle has only {frequencies}. Lower it."
            )
        return side, stride, frequencies

    def read(self, data: Any) -> Tensor:
        """The user's input as a float tensor."""
        has_colours = self.stated_dims != 1 and self.layout not in ("HW", "NHW")
        return as_float_tensor(data, find_channels=has_colours, any_scale=self.adaptive)

    def spike_dtype(self, image_dtype: torch.dtype) -> torch.dtype:
        """The dtype asked for, or else the image's."""
        return getattr(torch, self.dtype) if self.dtype else image_dtype

    def to_json(self) -> str:
        """The record as text, the only form of it that a torch operator accepts."""
        return json.dumps(vars(self))

    @staticmethod
    @lru_cache(maxsize=16)
    def from_json(text: str) -> "Settings":
        """The inverse of `to_json`."""
        fields: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value for name, value in json.loads(text).items()
        }
        return Settings(**fields)


def is_colour(image: Tensor, settings: Settings) -> bool:
    """Whether the input is read as RGB images [..., 3, H, W]."""
    has_channels = settings.layout in (None, "CHW", "NCHW") and image.ndim >= 3
    return has_channels and settings.dims_for(image.ndim) == 2 and image.shape[-3] == 3


def on_off_axis(ndim: int, settings: Settings) -> int:
    """Where ON and OFF spikes are stacked: on the channels, or else on a sample's first axis."""
    if settings.layout:
        return -len(settings.layout.removeprefix("N"))
    return -settings.dims_for(ndim) - 1 if ndim > 2 else -1


def layout_of_batch(ndim: int, settings: Settings) -> str | None:
    """The layout that reads a batch with `ndim` axes as the default does, but never its first axis as channels."""
    if settings.layout:
        return settings.layout
    return {(3, 2): "HW", (3, 1): "CL", (2, 1): "L"}.get((ndim, settings.dims_for(ndim)))
