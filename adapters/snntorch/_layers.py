"""Layers that take one step per call, and that `snntorch.utils.reset` clears."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

import dct_encode
from dct_encode.encoding.cursor import Cursor, as_encoder
from dct_encode.layers import LockedDropout
from dct_encode.neuron.temporal import Held, State, Temporal, carry_on

from ._listing import ListedLeaky, enlist
from ._neuron import triangle


class _Resettable(ListedLeaky):
    """`utils.reset` only knows neurons, and resets one by assigning its `mem`. This poses as one."""

    def __init__(self) -> None:
        nn.Module.__init__(self)
        enlist(self)

    @property
    def mem(self) -> Tensor:
        return torch.zeros(0)

    @mem.setter
    def mem(self, value: Tensor) -> None:
        self._forget()

    def _forget(self) -> None:
        raise NotImplementedError


class DCTEncoder(_Resettable):
    """An encoder layer: each call takes the images [N, ...] and gives their next step of spikes.

    It starts over after `num_steps` calls, `utils.reset` or `reset_mem`; and, with a warning, on a new batch.
    It takes the arguments of `dct_encode.DCTEncoder`, or a ready one, and keeps it as `encoder`.

    Example:
        >>> DCTEncoder(num_steps=16)(torch.rand(8, 1, 28, 28)).shape
        torch.Size([8, 1, 28, 28])
    """

    def __init__(self, num_steps: int | dct_encode.DCTEncoder, **options: Any) -> None:
        encoder = as_encoder(num_steps, options)
        super().__init__()
        self.encoder = encoder
        self._cursor = Cursor()

    def forward(self, images: Any) -> Tensor:
        """The next step's spikes."""
        return self._cursor.advance(self.encoder, images)

    def _forget(self) -> None:
        self._cursor.reset()


class Dropout(_Resettable):
    """Dropout on one step [N, ...], with one mask until `utils.reset` or `reset_mem`.

    Example:
        >>> dropout, x = Dropout(0.2), torch.ones(4, 10)
        >>> torch.equal(dropout(x), dropout(x))
        True
    """

    def __init__(self, p: float = 0.5) -> None:
        dropout = LockedDropout(p)
        super().__init__()
        self._dropout = dropout
        self._forget()

    def forward(self, x: Tensor) -> Tensor:
        """This step, masked."""
        mask = self._mask[0] if self._mask[0] and self._mask[0][0].shape == x.shape else ()
        masked, self._mask[0] = self._dropout.advance(x[None], mask)
        return masked[0]

    def _forget(self) -> None:
        self._mask: list[State] = [()]


class Stepwise(_Resettable):
    """One of this library's layers with a state, one step [N, ...] per call, until `utils.reset` or `reset_mem`."""

    _held: Held | None

    def __init__(self, layer: Temporal) -> None:
        super().__init__()
        self.layer = layer
        self._forget()

    def forward(self, *inputs: Tensor) -> Tensor:
        """This step's output."""
        output, self._held = carry_on(self.layer, [x[None] for x in inputs], self._held)
        return output[0]

    def _forget(self) -> None:
        self._held = None


class Accumulator(ListedLeaky):
    """The paper's output layer: gives the sum of its inputs [N, ...] so far, with no leak and no spikes.

    Pass the last result as `mem`, or leave it out and reset the layer like any neuron.

    Example:
        >>> total = Accumulator()
        >>> total(torch.ones(1, 2)), total(torch.ones(1, 2))
        (tensor([[1., 1.]]), tensor([[2., 2.]]))
    """

    def __init__(self, *, init_hidden: bool = False) -> None:
        # The default surrogate is a closure, which cannot be pickled.
        super().__init__(beta=1.0, spike_grad=triangle(), reset_mechanism="none", init_hidden=init_hidden, output=True)

    def forward(self, input_: Tensor, mem: Tensor | None = None) -> Tensor:
        """The running sum."""
        return super().forward(input_, mem)[1]
