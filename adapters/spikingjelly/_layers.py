"""An encoder and an output layer that follow `step_mode` and `reset_net`."""

import copy
from typing import Any

from spikingjelly.activation_based import base
from torch import Tensor, nn

import dct_encode
from dct_encode.encoding.encoder import settings_for_batch, settings_of
from dct_encode.encoding.pipeline import encode_frames
from dct_encode.neuron.base import Temporal, each_step

from .._encoder_steps import EncoderSteps, as_encoder
from .._translation import HeldState
from ._neuron import Remembers


class DCTEncoder(Remembers):
    """Stands where `PoissonEncoder` or `LatencyEncoder` stood.

    In single-step mode each call takes the images [N, ...], or their next frame, and gives the next step of spikes.
    It starts over after `T` calls or a reset. In multi-step mode it gives [T, N, ...] for a batch [N, ...], or for a
    frame for each step, [T, N, ...]. `repeated` says whether the input has that axis; by default five axes do.
    `T` and `options` are the arguments of `dct_encode.DCTEncoder`, or `T` is any ready encoder of this library's,
    such as a `StreamEncoder`. It is kept as `encoder`.

    Examples:
        >>> DCTEncoder(T=16, step_mode="m")(torch.rand(8, 1, 28, 28)).shape
        torch.Size([16, 8, 1, 28, 28])
    """

    repeated: bool | None = None
    memory_names = ("_cursor",)

    def __init__(self, T: Any, step_mode: str = "s", *, repeated: bool | None = None, **options: Any) -> None:
        super().__init__()
        self.encoder = as_encoder(T, options)
        self.step_mode = step_mode
        self.repeated = repeated
        self._cursor = EncoderSteps()
        self.register_memories()

    @property
    def T(self) -> int:
        """The number of steps."""
        return self.encoder.num_steps

    @property
    def steps_given(self) -> int:
        """Internal: how far it has got with the batch in progress."""
        return self._cursor.step

    def reset(self) -> None:
        """Forget the batch in progress."""
        self._cursor = copy.copy(self._cursor)  # SpikingJelly may hold the present one as a state.
        self._cursor.reset()

    def single_step_forward(self, x: Any = None) -> Tensor:
        """The next step's spikes; after the first step, `x` may be left out."""
        self._cursor = copy.copy(self._cursor)
        return self._cursor.advance(self.encoder, x)

    def multi_step_forward(self, x: Any) -> Tensor:
        """All steps' spikes."""
        x = self.encoder.read(x)
        if not isinstance(self.encoder, dct_encode.DCTEncoder) or not self._has_steps(x):
            return self.encoder.encode_batch(x)
        if x.ndim < 2 or len(x) != self.T:
            raise ValueError(
                f"Input of shape {list(x.shape)} is read as [T, N, ...], so it must repeat one batch T={self.T} "
                "times, or hold that many frames. For a plain batch, pass repeated=False."
            )
        if not x.stride(0) or x[1:].equal(x[:-1]):
            return self.encoder.encode_batch(x[0])
        return encode_frames(x, settings_for_batch(self.encoder, x.ndim - 1))[0]

    def _has_steps(self, x: Tensor) -> bool:
        dims = settings_of(self.encoder).stated_dims
        if self.repeated is not None:
            return self.repeated
        if x.ndim >= 5:
            return True
        may_be_signals = dims != 2 and (x.ndim == 3 or (x.ndim == 4 and (dims == 1 or x.shape[1] not in (1, 3))))
        is_repeated = may_be_signals and len(x) == self.T > 1 and x[1:].equal(x[:-1])
        if x.ndim == 3 or dims == 1:
            return is_repeated
        if is_repeated and x.amin() != x.amax():
            raise ValueError(
                f"Input of shape {list(x.shape)} has T={self.T} equal entries, which could be steps or samples. Say "
                "which with repeated=True or repeated=False."
            )
        return False


class Accumulator(base.MemoryModule):
    """The paper's output layer: the sum `v` of its inputs so far, with no leak and no spikes.

    It gives [N, ...] in single-step mode, and every step's sum [T, N, ...] in multi-step mode.

    Examples:
        >>> Accumulator(step_mode="m")(torch.ones(3, 1, 2))[-1]
        tensor([[3., 3.]])
    """

    def __init__(self, step_mode: str = "s") -> None:
        super().__init__()
        self.step_mode = step_mode
        self.register_memory("v", 0.0)

    def single_step_forward(self, x: Tensor) -> Tensor:
        """The sum after this step."""
        return self.multi_step_forward(x[None])[0]

    def multi_step_forward(self, x_seq: Tensor) -> Tensor:
        """The sum after each step."""
        before: Tensor | float = self.v
        if isinstance(before, Tensor) and before.shape != x_seq.shape[1:]:
            before = 0.0  # A new batch size restarts SpikingJelly's neurons too.
        sums = before + x_seq.cumsum(0)
        self.v: Tensor | float = sums[-1].clone()
        return sums


class Stepped(HeldState, Remembers):
    """A layer that SpikingJelly does not have, in either step mode."""

    memory_names = ("_held",)

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.register_memories()
        self.layer = inner

    def forward(self, *inputs: Tensor) -> Tensor:
        single = self.step_mode == "s"
        if not isinstance(self.layer, Temporal):
            return self.layer(*inputs) if single else each_step(self.layer, *inputs)
        return self.run_steps([x[None] for x in inputs])[0] if single else self.run_steps(inputs)

    def reset(self) -> None:
        self.forget()

    def detach(self) -> None:
        self.detach_state()
