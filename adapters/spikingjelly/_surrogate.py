"""The paper's surrogate, for users' own neurons."""

from __future__ import annotations

from spikingjelly.activation_based import surrogate
from torch import Tensor

from dct_encode.interop import GAMMA, checked_gamma, checked_threshold, fire


class Triangle(surrogate.SurrogateFunctionBase):
    inclusive = False  # True in pickles of release 0.2.0's `lif(reset="zero")`.

    def __init__(self, threshold: float, gamma: float) -> None:
        super().__init__(alpha=1 / threshold, spiking=True)
        self.gamma = gamma

    def forward(self, x: Tensor) -> Tensor:
        if self.spiking:
            # `inclusive` fires at 0 too, as a stock node does in eval mode, where it skips its surrogate.
            return 1 - fire(-x, 1 / self.alpha, self.gamma) if self.inclusive else fire(x, 1 / self.alpha, self.gamma)
        return self.gamma * surrogate.PiecewiseQuadratic.primitive_function(x, self.alpha)


def scale_gradient(spikes: Tensor, gamma: float) -> Tensor:
    """The same values, with gamma times the gradient. With a detached reset, that is a surrogate of height gamma."""
    return spikes.detach().lerp(spikes, gamma) if spikes.requires_grad else spikes


class GradientScale:
    """A forward hook, for a node that must stay of the stock class."""

    def __init__(self, gamma: float) -> None:
        self.gamma = gamma

    def __call__(self, node: object, inputs: object, spikes: Tensor) -> Tensor:
        return scale_gradient(spikes, self.gamma)


def triangle(threshold: float = 1.0, gamma: float = GAMMA) -> surrogate.SurrogateFunctionBase:
    """The paper's surrogate as a `surrogate_function`, elementwise on `v - v_threshold`.

    SpikingJelly's GPU kernels only know its own surrogates, so this one runs in plain torch; `lif` avoids that.

    Examples:
        >>> from spikingjelly.activation_based import neuron
        >>> node = neuron.IFNode(v_threshold=0.7, surrogate_function=triangle(0.7))
    """
    checked_threshold(threshold)
    return Triangle(float(threshold), checked_gamma(gamma))
