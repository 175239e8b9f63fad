"""`DCTEncoder`, a thin module over the functions of `pipeline.py`."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..data.batches import Batches
from ..data.pictures import is_picture, open_picture
from ..torch_utils.internals import is_traced
from . import pipeline, schedule
from .base import Encoder, encoder_kind
from .calibration import FITTED, calibrated, noted_options, to_state, with_state
from .generator import fixed_thresholds, spike_shape
from .ranges import recolour
from .settings import CYCLIC_IF_IT_FITS, USUAL_STEPS, Settings, layout_of_batch
from .transform import blocks_for, transform_for
from .units import saturated

if TYPE_CHECKING:
    from typing_extensions import Self

MAX_CONDITION = 1e6  # Of a basis. Beyond this, float32 components no longer sum to the block.
CALIBRATED_FOR = (
    "block_size",
    "stride",
    "stated_dims",
    "adaptive",
    "ycbcr",
    "basis",
    "seed",
    "threshold",
    "percentiles",
)


@encoder_kind
class DCTEncoder(Encoder):
    """Encode images as signed spikes, coarse to fine: [..., H, W] -> [num_steps, ..., H, W].

    Each block is split into frequencies, which feed one integrate-and-fire generator per pixel.
    Input is a tensor, NumPy array or PIL image, in [0, 1] or [-1, 1] unless it is calibrated otherwise or
    `whiten="auto"`.

    Args:
        num_steps: The number of steps.
        whiten: Give fine detail as many spikes as brightness, which is far more accurate at few steps. "auto" adapts
            to each image's range, noise and blur, sends a grey drawing on a plain ground as it is, and needs no
            setting. It takes images and signals of at least 8 values. True, or a number that multiplies them, has
            fixed gains for clean images in [-1, 1], and keeps the absolute brightness.
        block_size: A block's side. By default 4 for images and 16 for 1-D signals.
        stride: The distance between blocks; by default `block_size`. Overlapping blocks are laid
            side by side, which enlarges the output.
        layout: What the last axes are: "CHW" or "HW" for images with or without channels, "CL" or "L" for signals,
            or "C" for unrelated features. Any axes before those are samples, and "N" may stand for one. By default
            input with one or two axes is signals and any other is images.
        dims: A short form of `layout`: 2 for images, 1 for signals.
        ycbcr: Convert three-channel images to YCbCr first.
        basis: "dct", "pca" (needs `calibrate`), "orthonormal" or "random" (both drawn from `seed`),
            or an invertible matrix T that gives a flattened block's coefficients as `block @ T`.
        seed: Draws the random bases.
        schedule: "progressive" by default, or the paper's "cyclic". "phase" gives spikes that halve in weight
            at each step, for phase-coded networks.
        frequencies: Keep only this many frequencies; a cycle then has as many steps.
        last_frequencies: Keep only this many in the last cycle; its other steps get no input. It implies cycles.
        threshold: A positive number or a (negative, positive) pair. By default one over the steps or the cycle's
            length, firing at half of it, so that the net spike rate is the pixel's value.
        percentiles: Take the thresholds from these percentiles of each batch's per-step currents,
            until `calibrate` fixes them.
        on_off: Give 0/1 spikes with twice the channels: all ON channels, then all OFF channels.
        dtype: The spikes' dtype, such as `torch.int8`. By default that of a float input, else float32.
        fused: Use a kernel where one applies. On the CPU, the spikes are the same either way.
        differentiable: Pass a gradient to the image, as if each step's spikes were its current over the threshold.

    Examples:
        >>> encoder = DCTEncoder(num_steps=16)
        >>> encoder(torch.rand(8, 3, 32, 32)).shape
        torch.Size([16, 8, 3, 32, 32])
    """

    fires = True

    def __init__(
        self,
        num_steps: int,
        *,
        block_size: int | None = None,
        stride: int | None = None,
        dims: Literal[1, 2] | None = None,
        ycbcr: bool = False,
        basis: str | Tensor | np.ndarray = "dct",
        seed: int = 0,
        schedule: Literal["cyclic", "progressive", "phase"] | None = None,
        frequencies: int | None = None,
        last_frequencies: int | None = None,
        threshold: float | Sequence[float] | None = None,
        percentiles: Sequence[float] | None = None,
        on_off: bool = False,
        dtype: torch.dtype | None = None,
        fused: bool = True,
        whiten: bool | float | Literal["auto"] = False,
        differentiable: bool = False,
        layout: str | None = None,
    ) -> None:
        super().__init__()
        charges = _floats(threshold)
        self._adopt(
            Settings(
                num_steps=num_steps,
                block_size=block_size,
                stride=stride,
                dims=dims,
                ycbcr=bool(ycbcr),
                basis=basis if isinstance(basis, str) else _checked_basis(basis),
                seed=seed,
                schedule=schedule,
                frequencies=frequencies,
                last_frequencies=last_frequencies,
                threshold=(-charges[0], charges[0]) if charges and len(charges) == 1 else charges,
                percentiles=_floats(percentiles),
                on_off=bool(on_off),
                dtype=None if dtype is None else str(dtype).removeprefix("torch."),
                fused=bool(fused),
                whiten=whiten,
                differentiable=bool(differentiable),
                layout=layout,
                plain_drawings=True,
            )
        )

    @classmethod
    def paper(cls, num_steps: int = 48, **options: Any) -> "Self":
        """The encoder of the paper's published code; `options` override its settings.

        Examples:
            >>> DCTEncoder.paper()(torch.rand(2, 3, 32, 32) * 2 - 1).shape
            torch.Size([48, 2, 3, 60, 60])
        """
        preset: dict[str, Any] = {"block_size": 4, "stride": 2, "dims": 2, "ycbcr": True, "schedule": "cyclic"}
        if options.get("layout"):
            del preset["dims"]
        if options.get("threshold") is None:
            preset["percentiles"] = (6.5, 93.5)
        return cls(num_steps, **preset | options)

    @property
    def num_steps(self) -> int:
        """The length of the output's first axis."""
        return self._settings.num_steps

    @property
    def thresholds(self) -> tuple[float, float] | None:
        """The charge of a -1 and of a +1 spike, or None while each batch decides its own."""
        fixed = fixed_thresholds(self._settings, self._period())
        return (float(fixed.negative), float(fixed.positive)) if fixed else None

    def forward(self, images: Any, *others: Any) -> Any:
        """[...] -> [num_steps, ...] spikes in {-1, 0, 1}. Any `others`, such as a label, come back after them."""
        spikes = pipeline.encode(self.read(images), self._settings, self._settings_json)
        return (spikes, *others) if others else spikes

    def stream(self, images: Any) -> Iterator[Tensor]:
        """Yield the steps of `forward` one by one, in memory that does not grow with `num_steps`.

        Examples:
            >>> next(DCTEncoder(10**9).stream(torch.rand(8, 1, 28, 28))).shape
            torch.Size([8, 1, 28, 28])
        """
        image = self.read(images)
        if self._settings.differentiable and image.requires_grad and torch.is_grad_enabled():
            return iter(self(image).unbind())  # The backward pass needs all steps anyway.
        return pipeline.stream(image, self._settings)

    def components(self, images: Any) -> Tensor:
        """[...] -> [frequencies, ...]: each coefficient times its basis image. Differentiable.

        Examples:
            >>> x = torch.rand(3, 8, 8)
            >>> torch.allclose(DCTEncoder(16).components(x).sum(0), x, atol=1e-5)
            True
        """
        image = self._conditioned(images)
        return transform_for(image, self._settings).components(image)

    def currents(self, images: Any) -> Tensor:
        """[...] -> [num_steps, ...]: the analog input of the generator. Differentiable.

        Examples:
            >>> DCTEncoder(8).currents(torch.rand(3, 8, 8)).shape
            torch.Size([8, 3, 8, 8])
        """
        image = self._conditioned(images)
        pipeline.check_size(spike_shape(image, self._settings), image.dtype, image.device)
        transform = transform_for(image, self._settings)
        return transform.currents(saturated(image, self._settings, transform.schedule.period))

    def ann_input(self, images: Any) -> Tensor:
        """The images in this encoder's colours and block layout, and whitened if it whitens: what to train an ANN on.

        Examples:
            >>> DCTEncoder.paper().ann_input(torch.rand(2, 3, 32, 32)).shape
            torch.Size([2, 3, 60, 60])
        """
        image = self._conditioned(images) if self._settings.whiten else recolour(self.read(images), self._settings)
        side, stride, _ = self._settings.block(self._settings.dims_for(image.ndim))
        return blocks_for(image, self._settings).lay_out(image) if stride < side else image.clone()

    def decode(self, spikes: Tensor) -> Tensor:
        """[steps, ...] -> the image those spikes stand for, in the input's size and colours.

        The first few steps alone give the image so far. A cycle cut short after whole ones is left out.

        Spikes do not tell the gains that `whiten="auto"` fitted to their image, so that comes back with the spectrum
        of a typical photograph, up to scale and offset. An encoder with `percentiles` must be calibrated first.

        Examples:
            >>> encoder, x = DCTEncoder(16), torch.full((1, 4, 4), 0.25)
            >>> torch.allclose(encoder.decode(encoder(x)), x)
            True
        """
        dims = self._settings.dims_for(spikes.ndim - 1)
        if spikes.ndim <= dims or not 0 < len(spikes) <= self.num_steps:
            raise ValueError(
                f"Expected spikes [steps, ...] with 1 to {self.num_steps} steps, but got {list(spikes.shape)}."
            )
        return pipeline.decode(spikes, self._settings)

    def calibrate(self, batches: Batches, *, per_channel: bool | None = None) -> "Self":
        """Fit the input range, whitening gains, percentile thresholds and PCA basis; `state_dict` keeps them.

        The range leaves out samples that lie so far out that the others would be rounded coarsely.

        Args:
            batches: A DataLoader, a Dataset, an iterable of images or (images, labels) pairs, or one tensor.
            per_channel: Give each channel or feature C of batches [N, C, ...] its own range and offset. By
                default that is done where they are on unlike scales.

        Examples:
            >>> DCTEncoder(16).calibrate(torch.full((2, 1, 4, 4), 4.0)).thresholds
            (-0.25, 0.25)
        """

        def read(data: Any) -> Tensor:
            return self.read(open_picture(data) if is_picture(data) else data)

        self._adopt(calibrated(self._settings, batches, read, per_channel))
        return self

    def replace(self, **options: Any) -> "DCTEncoder":
        """A copy with other options. Calibration is kept unless blocks, colour, basis or thresholds change.

        Calibrated thresholds follow the cycle length, so that a spike rate keeps standing for the same pixel.

        Examples:
            >>> DCTEncoder.paper().replace(num_steps=32).num_steps
            32
        """
        copy = DCTEncoder(**options_of(self._settings) | options)
        copy._preprocessing = self._preprocessing
        kept: dict[str, Any] = {
            "plain_drawings": self._settings.plain_drawings or not self._settings.adaptive,
            "has_chosen_steps": self._settings.has_chosen_steps and "num_steps" not in options,
        }
        alike = all(getattr(copy._settings, name) == getattr(self._settings, name) for name in CALIBRATED_FOR)
        if alike and copy._settings.has_fixed_gains == self._settings.has_fixed_gains:
            kept |= {name: getattr(self._settings, name) for name in FITTED}
            if kept["fitted_threshold"]:
                ratio = self._period() / copy._period()
                kept["fitted_threshold"] = tuple(charge * ratio for charge in kept["fitted_threshold"])
        copy._adopt(dataclasses.replace(copy._settings, **kept))
        return copy

    @property
    def is_deterministic(self) -> bool:  # type: ignore[override]
        """Internal: not while each batch decides its own thresholds."""
        return self.thresholds is not None

    def as_floats(self, data: Any) -> Tensor:
        """Internal: the user's input as a float tensor."""
        return self._settings.read(data)

    def set_batch_axes(self, ndim: int) -> None:
        """Internal: state the layout that never reads the first of these axes as channels."""
        layout = layout_of_batch(ndim, self._settings)
        sample_axes = len(layout.removeprefix("N")) if layout else self._settings.dims_for(ndim)
        if sample_axes >= ndim:
            raise ValueError(
                f"{self} reads {sample_axes} axes as one sample, so it would mix the samples of a batch with {ndim} "
                'axes. Give the encoder a layout for one sample, such as "L" or "C".'
            )
        change_settings(self, layout=layout)

    def encode_batch(self, inputs: Tensor) -> Tensor:
        """Internal: `forward`, such that the samples along the first axis never mix."""
        if self._settings.layout or layout_of_batch(inputs.ndim, self._settings) != "HW":
            return self(inputs)
        return self(inputs[:, None]).flatten(2, 3)

    def step_shape(self, sample_shape: Sequence[int]) -> Sequence[int]:
        """Internal: overlapping blocks and OFF channels enlarge it."""
        batch = torch.empty(0, *sample_shape, device="cpu")
        return spike_shape(batch, self._settings if self._settings.layout else settings_for_batch(self, batch.ndim))[2:]

    def check_samples(self, inputs: Tensor) -> None:
        """Internal: check the units."""
        pipeline.check_samples(inputs, self._settings)

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Internal: the options and tensors to save."""
        options = options_of(self._settings) | {"dtype": self._settings.dtype}
        tensors = {"calibration": self.get_extra_state()}
        if not isinstance(options["basis"], str):
            tensors["basis"] = torch.from_numpy(options.pop("basis"))
        return options, tensors

    @classmethod
    def build(cls, options: dict[str, Any], tensors: dict[str, Tensor]) -> "DCTEncoder":
        """Internal: the encoder that `describe` described."""
        if tensors.keys() != ({"calibration"} if "basis" in options else {"calibration", "basis"}):
            raise ValueError(f"the encoder has the tensors {sorted(tensors)!s:.200}")
        dtype = options["dtype"] and getattr(torch, options["dtype"])
        arguments: dict[str, Any] = {"basis": tensors.get("basis")} | options | {"dtype": dtype}
        encoder = cls(**arguments)
        encoder.set_extra_state(tensors["calibration"])
        return encoder

    def get_extra_state(self) -> Tensor:
        """Calibration, and the options that a network's weights are tied to, for `state_dict`."""
        return to_state(self._settings)

    def set_extra_state(self, state: Tensor) -> None:
        """Restore what `get_extra_state` gave. An encoder that was built without a `schedule` takes the state's."""
        settings = with_state(self._settings, state)
        noted = noted_options(state)
        saved_schedule = noted.pop("schedule", settings.schedule)
        if settings.schedule in (None, CYCLIC_IF_IT_FITS) and saved_schedule != "phase" and not settings.whiten:
            settings = dataclasses.replace(settings, schedule=saved_schedule)
        if settings.schedule == "phase" and noted.get("phase steps"):  # Conversion chose them with the layers' timing.
            settings = dataclasses.replace(settings, num_steps=round(noted["phase steps"]))
        chosen_steps = round(noted.pop("chosen steps", 0))
        if settings.has_chosen_steps or chosen_steps == settings.num_steps:
            settings = dataclasses.replace(settings, num_steps=chosen_steps or USUAL_STEPS, has_chosen_steps=True)
        settings = dataclasses.replace(settings, plain_drawings=bool(noted.pop("plain drawings", False)))
        own = noted_options(to_state(settings).to(state.dtype))
        if differing := {name: value for name, value in noted.items() if value != own[name]}:
            listed = ", ".join(f"{name}={value!r}" for name, value in differing.items())
            raise ValueError(
                f"This state is of an encoder with {listed}, and weights for its spikes do not suit {self}. Build the "
                "encoder with those options, or delete the state's '_extra_state' entry and pass strict=False."
            )
        self._adopt(settings)

    def extra_repr(self) -> str:
        """The options that differ from the defaults."""
        defaults = DCTEncoder.__init__.__kwdefaults__ or {}
        return ", ".join(
            f"{name}={'<matrix>' if isinstance(value, np.ndarray) else repr(value)}"
            for name, value in options_of(self._settings).items()
            if isinstance(value, np.ndarray) or value != defaults.get(name)
        )

    def _period(self) -> int:
        return schedule.choose(self._settings, self._settings.usual_dims).period

    def _adopt(self, settings: Settings) -> None:
        self._settings = settings
        self._settings_json = settings.to_json()

    def _conditioned(self, images: Any) -> Tensor:
        image = self.read(images)
        if not is_traced():
            pipeline.note_encoding(image, self._settings)
        return pipeline.condition(image, self._settings)


def settings_of(encoder: DCTEncoder) -> Settings:
    """All that decides the encoder's spikes: what the rest of the library may know about it."""
    return encoder._settings


def settings_for_batch(encoder: DCTEncoder, ndim: int) -> Settings:
    """The settings with which `DCTEncoder.encode_batch` reads a batch with `ndim` axes."""
    return dataclasses.replace(encoder._settings, layout=layout_of_batch(ndim, encoder._settings))


def change_settings(encoder: DCTEncoder, **changes: Any) -> None:
    """Change them in place, and keep the calibration."""
    encoder._adopt(dataclasses.replace(encoder._settings, **changes))


def options_of(settings: Settings) -> dict[str, Any]:
    """The arguments that build an uncalibrated encoder with these settings."""
    names = ("num_steps", *(DCTEncoder.__init__.__kwdefaults__ or {}))
    options = {
        field.name: getattr(settings, field.name) for field in dataclasses.fields(settings) if field.name in names
    }
    if not isinstance(basis := options["basis"], str):
        options["basis"] = np.reshape(basis, (math.isqrt(len(basis)), -1))
    return options | {"dtype": options["dtype"] and getattr(torch, options["dtype"])}


def _floats(values: Any) -> tuple[float, ...] | None:
    if values is None:
        return None
    return tuple(torch.as_tensor(values, dtype=torch.float64, device="cpu").flatten().tolist())


def _checked_basis(basis: Any) -> tuple[float, ...]:
    """A user's matrix as plain values, if it is square and invertible."""
    matrix = np.array(basis.tolist() if isinstance(basis, Tensor) else basis, dtype=np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"basis must be a name or a square matrix, but got shape {list(matrix.shape)}.")
    if not np.isfinite(matrix).all():
        raise ValueError("basis holds NaN or infinity. Pass a finite, invertible matrix.")
    if np.linalg.cond(matrix) > MAX_CONDITION:
        raise ValueError("basis is singular, or nearly so, and cannot rebuild a block. Pass an invertible matrix.")
    return tuple(matrix.flatten().tolist())
