"""What a network asks of its encoder. `plain.py` has the two shortest examples."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import Tensor, nn

from ..data.preprocessing import Preprocessing, as_float_tensor
from ..torch_utils.modules import deep_copy


class Encoder(nn.Module):
    """A batch [N, ...] -> the input of each step [T, N, ...].

    Attributes:
        num_steps: T, or None where it follows the input's length.
        fires: Whether every value that it gives is -1, 0 or 1.
        takes_pictures: Whether integers are pixels, which a network scales as its training images were.
        is_deterministic: Whether a sample always gives the same, in any batch.
    """

    num_steps: Any = None
    fires: bool = False
    takes_pictures: bool = True
    is_deterministic: bool = True
    _preprocessing: Preprocessing | None = None  # That of the network whose encoder this is.

    def as_floats(self, data: Any) -> Tensor:
        """Internal: a tensor, an array or a PIL image as a float tensor."""
        return as_float_tensor(data)

    def read(self, data: Any) -> Tensor:
        """Internal: the same, and scaled and resized as its network does, if it has one."""
        floats = self.as_floats(data)
        return self._preprocessing.apply(data, floats) if self._preprocessing else floats

    def set_preprocessing(self, preprocessing: Preprocessing | None) -> None:
        """Internal: take its network's size, black and white."""
        self._preprocessing = preprocessing

    def set_batch_axes(self, ndim: int) -> None:
        """Internal: learn that its network's input is a batch with this many axes."""

    def copy_for(self, ndim: int) -> "Encoder":
        """Internal: a copy for a new network, whose input has this many axes."""
        copy = deep_copy(self)
        copy.set_preprocessing(None)
        copy.set_batch_axes(ndim)
        return copy

    def encode_batch(self, inputs: Tensor) -> Tensor:
        """Internal: `forward` for a caller that knows the first axis to be the batch."""
        return self(inputs)

    def step_shape(self, sample_shape: Sequence[int]) -> Sequence[int]:
        """Internal: the shape of one sample's output in one step."""
        return sample_shape

    def time_axis(self, ndim: int) -> int | None:
        """Internal: the axis of a batch whose length decides the steps, if there is one."""
        return None

    def check_samples(self, inputs: Tensor) -> None:
        """Internal: the checks of `forward` alone, for a caller that goes on to encode a few samples at a time."""

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Internal: the options and tensors to save."""
        return {}, {}

    @classmethod
    def build(cls, options: dict[str, Any], tensors: dict[str, Tensor]) -> "Encoder":
        """Internal: the encoder that `describe` described."""
        return cls(**options, **tensors)


ENCODER_KINDS: dict[str, type[Encoder]] = {}
"""The encoders that can be saved and exported, under their names in a saved file."""

Kind = TypeVar("Kind", bound=type[Encoder])


def encoder_kind(kind: Kind) -> Kind:
    """A class decorator that lets `save` and `load` know an encoder."""
    ENCODER_KINDS[kind.__name__] = kind
    return kind


def kind_name(encoder: object) -> str | None:
    """Its name among `ENCODER_KINDS`. A subclass counts, unless it has its own `forward`."""
    forward = getattr(type(encoder), "forward", None)
    kinds = ENCODER_KINDS.items()
    return next((name for name, kind in kinds if isinstance(encoder, kind) and forward is kind.forward), None)


class ForeignEncoder(Encoder):
    """Any function or module from a batch to spikes [T, N, ...], such as snnTorch's rate coding."""

    is_deterministic = False

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function
        self.num_steps = getattr(function, "num_steps", None)

    def forward(self, inputs: Tensor) -> Tensor:
        spikes = self.function(inputs)
        has_batch = isinstance(spikes, Tensor) and spikes.ndim > 2 and spikes.shape[1] == len(inputs)
        if not has_batch or len(spikes) != (self.num_steps or len(spikes)) or not len(spikes):
            found = list(spikes.shape) if isinstance(spikes, Tensor) else type(spikes).__name__
            raise ValueError(
                f"An encoder must give spikes [num_steps, N, ...], but this one gave {found} for a batch of shape "
                f"{list(inputs.shape)}. Pass one that gives all steps, such as "
                "functools.partial(spikegen.rate, num_steps=8)."
            )
        return spikes


def as_encoder(encoder: Any) -> Encoder:
    """One of ours as it is, and any other behind the same interface."""
    if isinstance(encoder, Encoder):
        return encoder
    if not callable(encoder):
        raise TypeError(f"encoder must be an encoder such as dct_encode.DCTEncoder(4), but got {encoder!r:.60}.")
    return ForeignEncoder(encoder)
