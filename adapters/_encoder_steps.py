"""One step of spikes per call, for frameworks that loop over time themselves."""

from typing import Any

import torch
from torch import Tensor

from dct_encode.checks import warn
from dct_encode.encoding.base import Encoder
from dct_encode.encoding.encoder import DCTEncoder, settings_for_batch
from dct_encode.encoding.generator import GeneratorState
from dct_encode.encoding.pipeline import encode_frames, required_thresholds
from dct_encode.encoding.schedule import choose
from dct_encode.encoding.settings import Settings
from dct_encode.encoding.units import Extent, check_units, deferred_checks
from dct_encode.torch_utils.internals import version_of

LONE_STEPS = 2


ONLY_FIRST_STEP = (
    "The encoder keeps being reset after one step, so the network sees only the first step's spikes. Call it once for "
    "each step. If the model repeats its input over time itself, give it all steps [T, N, ...] from "
    'step_mode="m" or dct_encode.spikegen, in place of that repetition.'
)


class EncoderSteps:
    """Walks through one batch's spikes, and starts over after the last step. A new frame keeps the charge."""

    _step = 0
    _lone_steps = 0  # How many batches in a row were reset after their first step.
    _generator: GeneratorState | None = None  # Once the frames have changed.
    _extents: tuple[Extent, ...] = ()  # Of the frames whose units are still to be checked,
    _settings: Settings  # and for which encoder.

    def __init__(self) -> None:
        self.reset()

    @property
    def step(self) -> int:
        """How many steps of this batch it has given."""
        return self._step

    def reset(self) -> None:
        """Forget the batch."""
        was_cut_short = self._step > 1
        if self._step:
            self._lone_steps = self._lone_steps + 1 if self._step == 1 else 0
        if self._step and self._lone_steps == LONE_STEPS:
            warn(ONLY_FIRST_STEP)
        self._batch: tuple[Tensor, Tensor, Tensor] | None = None  # as given, its copy, its spikes
        self._generator = None
        self._version: int | None = None
        self._step = 0
        if was_cut_short:
            self._check_units()
        self._extents = ()

    def advance(self, encoder: Any, images: Any) -> Tensor:
        """The next step's spikes. None stands for the last frame again."""
        image = None if images is None else encoder.read(images)
        # Only the last step shows whether the input was one batch, or frames of which none may decide alone.
        with deferred_checks() as extents:
            spikes = self._next_spikes(encoder, image)
        if extents:
            self._extents += tuple(extents)
            self._settings = settings_for_batch(encoder, spikes.ndim)
        if not self._step:
            self._check_units()
        return spikes

    def _check_units(self) -> None:
        extents = self._extents
        self._extents = ()
        if extents:
            check_units(extents, self._settings, choose(self._settings, self._settings.usual_dims).period)

    def _next_spikes(self, encoder: Any, image: Tensor | None) -> Tensor:
        # Another shape starts afresh, as it does in the frameworks' neurons.
        goes_on = image is None or bool(self._step and self._batch and image.shape == self._batch[0].shape)
        # Only a `DCTEncoder` takes a frame for each step. For any other, other values are another batch.
        if image is not None and not (goes_on and (isinstance(encoder, DCTEncoder) or self._holds(image))):
            self._batch = image.detach(), image.detach().clone(), encoder.encode_batch(image)
            self._version = version_of(image)
            self._generator = None
            self._step = 0
        if self._batch is None:
            raise ValueError("The encoder has no batch yet. Pass the images in the first step after a reset.")
        if self._generator is None and (image is None or not self._step or self._holds(image)):
            spikes = self._batch[2][self._step]
        else:
            spikes = self._next_frame(encoder, self._batch[1] if image is None else image)
        self._step = (self._step + 1) % len(self._batch[2])
        if not self._step:
            self._lone_steps = 0
            if self._generator:  # Back to rest: no spike, and no charge.
                self._generator = GeneratorState(torch.ones_like(self._generator.level), 0 * self._generator.charge)
        return spikes

    def _next_frame(self, encoder: DCTEncoder, frame: Tensor) -> Tensor:
        assert self._batch is not None
        given, last_frame, spikes = self._batch
        settings = settings_for_batch(encoder, frame.ndim)
        required_thresholds(settings, 1, "A frame for each call")
        if self._generator is None:  # Catch up with what was sent of the first frame.
            _, self._generator = encode_frames(last_frame.expand(self._step, *frame.shape), settings, is_new=False)
        self._batch = given, frame.detach().clone(), spikes
        spikes, self._generator = encode_frames(frame[None], settings, self._step, self._generator)
        return spikes[0]

    def _holds(self, image: Tensor) -> bool:
        assert self._batch is not None
        given, copy, _ = self._batch
        if (image.shape, image.dtype, image.device) != (copy.shape, copy.dtype, copy.device):
            return False
        # Comparing values would stall an accelerator, so the same untouched memory is taken on trust there.
        same_memory = not image.is_cpu and (image.data_ptr(), image.stride()) == (given.data_ptr(), given.stride())
        if same_memory and self._version is not None and version_of(image) == self._version:
            return True
        return torch.equal(image, copy)


def as_encoder(steps: int | Encoder, options: dict[str, Any]) -> Any:
    """What an adapter's encoder layer wraps: a new encoder, or the one given."""
    if not isinstance(steps, Encoder):
        return DCTEncoder(steps, **options)
    if options and not isinstance(steps, DCTEncoder):
        raise TypeError(f"A {type(steps).__name__} takes its options when it is built. Leave out {', '.join(options)}.")
    return steps.replace(**options) if isinstance(steps, DCTEncoder) and options else steps
