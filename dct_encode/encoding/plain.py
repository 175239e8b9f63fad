"""The two encoders that change no value: one repeats a still input, and one takes a sequence."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..checks import checked_int
from ..data.preprocessing import in_own_units
from .base import Encoder, encoder_kind
from .units import require_finite_input


@encoder_kind
class DirectEncoder(Encoder):
    """Analog input, also called direct coding: the same values at each step, [N, ...] -> [num_steps, N, ...].

    The steps share their memory, so clone the result before you change it in place.

    Examples:
        >>> DirectEncoder(4)(torch.rand(8, 1, 28, 28)).shape
        torch.Size([4, 8, 1, 28, 28])
    """

    def __init__(self, num_steps: int) -> None:
        super().__init__()
        self.num_steps = checked_int("num_steps", num_steps)

    def forward(self, inputs: Any) -> Tensor:
        """[N, ...] -> [num_steps, N, ...]."""
        x = self.read(inputs)
        require_finite_input(x)
        return x.expand(self.num_steps, *x.shape)

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Internal: the options to save."""
        return {"num_steps": self.num_steps}, {}

    def extra_repr(self) -> str:
        return f"num_steps={self.num_steps}"


@encoder_kind
class FrameEncoder(Encoder):
    """Input that already has a frame for each step, such as an event camera's: [N, T, ...] -> [T, N, ...].

    The frames may be spikes, counts or analog values, and T may differ from batch to batch. Integers keep their values.

    Examples:
        >>> FrameEncoder()(torch.randint(3, (8, 20, 2, 34, 34))).shape
        torch.Size([20, 8, 2, 34, 34])
    """

    takes_pictures = False

    def forward(self, frames: Any) -> Tensor:
        """[N, T, ...] -> [T, N, ...]."""
        x = self.as_floats(frames)
        if x.ndim < 3 or not x.shape[1]:
            raise ValueError(
                f"FrameEncoder takes frames [N, T, ...] with at least one step, but got shape {list(x.shape)}. For "
                "a still input, use DirectEncoder."
            )
        require_finite_input(x)
        return x.transpose(0, 1)

    def as_floats(self, data: Any) -> Tensor:
        """Internal: the values as they are."""
        return in_own_units(data)

    def step_shape(self, sample_shape: Sequence[int]) -> Sequence[int]:
        """Internal: that of a frame."""
        return sample_shape[1:]

    def time_axis(self, ndim: int) -> int:
        """Internal: that of the frames."""
        return 1
