"""What each of SpikingJelly's layers is in this library, for `from_native`."""

from typing import Any

import torch
from spikingjelly.activation_based import layer
from spikingjelly.activation_based.neuron import IFNode, LIFNode, ParametricLIFNode
from torch import Tensor, nn

from dct_encode.checks import UnsupportedError
from dct_encode.conversion.native import from_framework, require_stock, running_sum
from dct_encode.layers.arithmetic import Affine, LockedDropout
from dct_encode.layers.weighted import with_weights
from dct_encode.neuron.foreign import NEURON_MODULES, comes_from
from dct_encode.neuron.general import GeneralLIF, Potential
from dct_encode.neuron.surrogates import measured

from .._translation import Cell
from ._layers import Accumulator, Stepped


def read_layer(own: Any) -> nn.Module | None:
    """None for a module whose calls are to be followed."""
    if isinstance(own, Cell):
        return own.as_neuron()
    if isinstance(own, Stepped):
        return own.layer
    if isinstance(own, layer.Dropout):
        return LockedDropout(own.p, channels=isinstance(own, layer.Dropout2d))
    if isinstance(own, Accumulator):
        return running_sum()
    if isinstance(own, layer.SynapseFilter):
        leak = {"w": own.w} if own.learnable else {"leak": 1 - 1 / own.tau}
        return from_framework(Potential(torch.ones(()), reset="hold", **leak))
    if isinstance(own, layer.LinearRecurrentContainer):
        return _linear_recurrence(own)
    if isinstance(own, layer.ElementWiseRecurrentContainer):
        return _elementwise_recurrence(own)
    return from_framework(*_neurons(own)) if comes_from(own, NEURON_MODULES) else None


def _neurons(own: Any, **recurrence: Tensor) -> tuple[Affine, GeneralLIF]:
    """The neurons, after an `Affine` for their fixed gain, which is later merged into the weights."""
    kind = require_stock(own, (IFNode, LIFNode, ParametricLIFNode))
    settings: dict[str, Any] = {"surrogate": measured(own.surrogate_function), "detach_reset": own.detach_reset}
    settings["reset"] = "subtract" if own.v_reset is None else "zero"
    threshold = own.v_threshold - (own.v_reset or 0)  # The potential is counted from v_reset.
    gain = 1.0
    shift = 0.0
    if kind is ParametricLIFNode:
        settings |= {"w": own.w, "decay_input": own.decay_input}
        settings["reset"] = "subtract first" if own.v_reset is None else "zero"
    else:
        lost = 0 if kind is IFNode else 1 / own.tau
        settings["leak"] = 1 - lost
        gain = lost if getattr(own, "decay_input", False) else 1.0
        if own.v_reset is None:
            # It subtracts before the leak, and so takes off only `leak * v_threshold`. Counted from `rest`, that is
            # the usual reset, for which the kernels are fastest.
            rest = lost * own.v_threshold
            threshold = threshold - rest
            shift = -lost * rest
            settings["initial"] = -rest
    threshold = torch.as_tensor(1.0 * threshold)
    # The next number down turns our > into >=. A shift is rounded as it is merged, and takes a few more.
    for _ in range(8 if shift else 1):
        threshold = threshold + (threshold.nextafter(0 * threshold) - threshold).detach()
    settings |= {name: gain * weight for name, weight in recurrence.items()}
    return Affine(torch.tensor(gain), torch.tensor(shift)), GeneralLIF(threshold, **settings)


def _linear_recurrence(own: Any) -> nn.Module:
    """A linear layer on the input, and neurons with recurrent weights. Linear layers inside are merged into both."""
    *linears, neurons = own.sub_module if isinstance(own.sub_module, nn.Sequential) else [own.sub_module]
    if not all(isinstance(each, nn.Linear) for each in linears) or not comes_from(neurons, NEURON_MODULES):
        raise UnsupportedError("Its loop may hold only linear layers and then one layer of neurons. Move the rest out.")
    weight = own.rc.weight
    bias = own.rc.bias
    for linear in linears:
        weight = linear.weight @ weight
        bias = linear.bias if bias is None else linear(bias)
    forward, recurrent = weight.split([weight.shape[1] - len(weight), len(weight)], 1)
    first = with_weights(nn.Linear(forward.shape[1], len(forward), device="meta"), forward.contiguous(), bias)
    return from_framework(first, *_neurons(neurons, recurrent_weight=recurrent.contiguous()))


def _elementwise_recurrence(own: Any) -> nn.Module:
    """Its function is measured, since a lambda tells nothing else."""
    spikes = torch.tensor([1.0, 0, 0, 1, 1])
    x = torch.tensor([0.0, 0, 1, -2, 3])
    found = own.element_wise_function(spikes.clone(), x.clone())
    if not comes_from(own.sub_module, NEURON_MODULES) or not found.allclose(x + found[0] * spikes):
        raise UnsupportedError(
            "It must add a multiple of its last spikes to its input, and hold just one layer of neurons. Use such a "
            "function, or LinearRecurrentContainer."
        )
    return from_framework(*_neurons(own.sub_module, feedback=found[0]))
