"""Layers that take one step per call, and that `snntorch.utils.reset` clears."""

from typing import Any

from torch import Tensor

from dct_encode.layers.arithmetic import LockedDropout
from dct_encode.neuron.base import State, Temporal

from .._encoder_steps import EncoderSteps, as_encoder
from .._translation import HeldState
from ._neuron import ListedLeaky, Resettable, triangle


class DCTEncoder(Resettable):
    """An encoder layer: each call takes the images [N, ...] and gives their next step of spikes.

    Each call may bring a new frame, as with `time_var_input`. It starts over after `num_steps` calls or a reset.
    It takes the arguments of `dct_encode.DCTEncoder`, or any ready encoder of this library's, such as a
    `StreamEncoder`. It keeps that as `encoder`.

    Examples:
        >>> DCTEncoder(num_steps=16)(torch.rand(8, 1, 28, 28)).shape
        torch.Size([8, 1, 28, 28])
    """

    def __init__(self, num_steps: Any, **options: Any) -> None:
        encoder = as_encoder(num_steps, options)
        super().__init__()
        self.encoder = encoder
        self._cursor = EncoderSteps()

    def forward(self, images: Any) -> Tensor:
        """The next step's spikes."""
        return self._cursor.advance(self.encoder, images)

    @property
    def steps_given(self) -> int:
        """Internal: how far it has got with the batch in progress."""
        return self._cursor.step

    def forget(self) -> None:
        """Internal: drop the batch in progress."""
        self._cursor.reset()


class Dropout(Resettable):
    """Dropout on one step [N, ...], with one mask until `utils.reset` or `reset_mem`.

    Examples:
        >>> dropout, x = Dropout(0.2), torch.ones(4, 10)
        >>> torch.equal(dropout(x), dropout(x))
        True
    """

    def __init__(self, p: float = 0.5) -> None:
        dropout = LockedDropout(p)
        super().__init__()
        self._dropout = dropout
        self.forget()

    @property
    def p(self) -> float:
        """The share that is dropped."""
        return self._dropout.p

    def forward(self, x: Tensor) -> Tensor:
        """This step, masked."""
        mask = self._mask[0] if self._mask[0] and self._mask[0][0].shape == x.shape else ()
        masked, self._mask[0] = self._dropout.advance(x[None], mask)
        return masked[0]

    def forget(self) -> None:
        """Internal: drop the mask."""
        self._mask: list[State] = [()]


class Stepwise(HeldState, Resettable):
    """One of this library's layers with a state, one step [N, ...] per call, until `utils.reset` or `reset_mem`."""

    def __init__(self, layer: Temporal) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, *inputs: Tensor) -> Tensor:
        """This step's output."""
        return self.run_steps([x[None] for x in inputs])[0]


class Accumulator(ListedLeaky):
    """The paper's output layer: gives the sum of its inputs [N, ...] so far, with no leak and no spikes.

    Pass the last result as `mem`, or leave it out and reset the layer like any neuron.

    Examples:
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
