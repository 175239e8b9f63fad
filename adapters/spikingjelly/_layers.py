"""An encoder and an output layer that follow `step_mode` and `reset_net`."""

from __future__ import annotations

from typing import Any

import torch
from spikingjelly.activation_based import base
from torch import Tensor

import dct_encode
from dct_encode.encoding.cursor import Cursor, as_encoder
from dct_encode.encoding.encoder import settings_of
from dct_encode.support.inputs import as_float_tensor


class DCTEncoder(base.MemoryModule):
    """Stands where `PoissonEncoder` or `LatencyEncoder` stood.

    In single-step mode each call takes the images [N, ...] and gives their next step of spikes. It starts
    over after `T` calls or a reset; and, with a warning, on a new batch. In multi-step mode it gives
    [T, N, ...] for images [N, C, H, W] or signals [N, L], whether or not they are already repeated `T` times.
    `T` and `options` are the arguments of `dct_encode.DCTEncoder`, or `T` is a ready one; it is kept as `encoder`.

    Example:
        >>> DCTEncoder(T=16, step_mode="m")(torch.rand(8, 1, 28, 28)).shape
        torch.Size([16, 8, 1, 28, 28])
    """

    def __init__(self, T: int | dct_encode.DCTEncoder, step_mode: str = "s", **options: Any) -> None:
        super().__init__()
        self.encoder, self.step_mode = as_encoder(T, options), step_mode
        self._cursor, self._checked_accelerator = Cursor(), False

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
        x = as_float_tensor(x, settings_of(self.encoder).dims)
        axes_when_repeated = (3, 4) if settings_of(self.encoder).dims == 1 else (3,)
        if x.ndim >= 5 or (x.ndim in axes_when_repeated and len(x) == self.T):
            self._check_repeated(x)
            x = x[0]
        return self.encoder(x)

    def _check_repeated(self, x: Tensor) -> None:
        # Comparing values stalls an accelerator, so only its first batch is compared.
        compare = x.stride(0) and (x.is_cpu or not self._checked_accelerator)
        self._checked_accelerator |= not x.is_cpu
        if len(x) != self.T or (compare and not torch.equal(x[1:], x[:-1]) and not x.isnan().any()):
            raise ValueError(
                f"Input of shape {list(x.shape)} is read as [T, N, ...] and must repeat one batch T={self.T} times. "
                "Pass images as [N, C, H, W]; for changing frames, use dct_encode.spikegen(x, time_var_input=True)."
            )


class Accumulator(base.MemoryModule):
    """The paper's output layer: the sum `v` of its inputs so far, with no leak and no spikes.

    It gives [N, ...] in single-step mode, and every step's sum [T, N, ...] in multi-step mode.

    Example:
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
