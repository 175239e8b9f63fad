"""An encoder and an output layer that follow `step_mode` and `reset_net`."""

from __future__ import annotations

from typing import Any

from spikingjelly.activation_based import base
from torch import Tensor, nn

import dct_encode
from dct_encode.interop import (
    DeferredValues,
    EncoderSteps,
    HeldState,
    Temporal,
    as_encoder,
    each_step,
    encode_batch,
    settings_of,
)

from ._repetition import is_repeated


class DCTEncoder(base.MemoryModule):
    """Stands where `PoissonEncoder` or `LatencyEncoder` stood.

    In single-step mode each call takes the images [N, ...] and gives their next step of spikes. It starts
    over after `T` calls or a reset; and, with a warning, on a new batch. In multi-step mode it gives
    [T, N, ...] for a batch [N, ...], which may already be `repeated` T times; by default its values tell.
    `T` and `options` are the arguments of `dct_encode.DCTEncoder`, or `T` is a ready one; it is kept as `encoder`.

    Examples:
        >>> DCTEncoder(T=16, step_mode="m")(torch.rand(8, 1, 28, 28)).shape
        torch.Size([16, 8, 1, 28, 28])
    """

    repeated: bool | None = None
    _comparisons: DeferredValues | None = None

    def __init__(
        self, T: int | dct_encode.DCTEncoder, step_mode: str = "s", *, repeated: bool | None = None, **options: Any
    ) -> None:
        super().__init__()
        self.encoder = as_encoder(T, options)
        self.step_mode = step_mode
        self.repeated = repeated
        self._cursor = EncoderSteps()

    @property
    def T(self) -> int:
        """The number of steps."""
        return self.encoder.num_steps

    def reset(self) -> None:
        """Forget the batch in progress."""
        self._cursor.reset()

    def single_step_forward(self, x: Any = None) -> Tensor:
        """The next step's spikes; after the first step, `x` may be left out."""
        return self._cursor.advance(self.encoder, x)

    def multi_step_forward(self, x: Any) -> Tensor:
        """All steps' spikes."""
        settings = settings_of(self.encoder)
        x = settings.read(x)
        self._comparisons = self._comparisons or DeferredValues()
        repeated = is_repeated(x, self.T, settings.stated_dims, self.repeated, self._comparisons)
        return encode_batch(self.encoder, x[0] if repeated else x)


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


class Stepped(HeldState, base.MemoryModule):
    """A layer that SpikingJelly does not have, in either step mode."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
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
