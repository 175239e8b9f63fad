"""What each of snnTorch's layers is in this library, for `from_native`."""

from typing import Any

import snntorch as snn
import torch
from torch import nn

from dct_encode.checks import UnsupportedError
from dct_encode.conversion.native import from_framework, require_stock, running_sum
from dct_encode.layers.arithmetic import Affine, LockedDropout
from dct_encode.neuron.foreign import NEURON_MODULES, comes_from
from dct_encode.neuron.general import GeneralLIF
from dct_encode.neuron.surrogates import measured

from .._translation import Cell
from ._layers import Accumulator, Dropout, Stepwise

NEURONS = (snn.Leaky, snn.Lapicque, snn.Synaptic, snn.Alpha, snn.RLeaky, snn.RSynaptic)


def read_layer(layer: Any) -> nn.Module | None:
    """None for a module whose calls are to be followed."""
    if isinstance(layer, Cell):
        return layer.as_neuron()
    if isinstance(layer, Stepwise):
        return layer.layer
    if isinstance(layer, Dropout):
        return LockedDropout(layer.p)
    if isinstance(layer, Accumulator):
        return running_sum()
    return _neurons(layer) if comes_from(layer, NEURON_MODULES) else None


def _neurons(layer: Any) -> nn.Module:
    kind = require_stock(layer, NEURONS)
    if layer.inhibition or layer.state_quant or (layer.graded_spikes_factor != 1).any():
        raise UnsupportedError("It has inhibition, state_quant or graded spikes. Train it without those.")
    threshold = 1.0 * layer.threshold  # It may be an integer.
    settings: dict[str, Any] = _reset(layer, kind) | {"surrogate": measured(layer.spike_grad)}
    if kind is snn.Lapicque:
        share = layer.time_step / (layer.R * layer.C)
        gain = Affine(layer.R * share, torch.zeros(()))
        return from_framework(gain, GeneralLIF(threshold, 1 - share, **settings))
    if kind in (snn.Synaptic, snn.Alpha, snn.RSynaptic):
        settings |= {"decay": (1.0 * layer.alpha).clamp(0, 1), "is_alpha": kind is snn.Alpha}
    if kind in (snn.RLeaky, snn.RSynaptic) and layer.all_to_all:
        settings |= {"recurrent_weight": layer.recurrent.weight, "recurrent_bias": layer.recurrent.bias}
    elif kind in (snn.RLeaky, snn.RSynaptic):
        settings["feedback"] = 1.0 * layer.recurrent.V
    return from_framework(GeneralLIF(threshold, (1.0 * layer.beta).clamp(0, 1), **settings))


def _reset(layer: Any, kind: type) -> dict[str, Any]:
    """In `RSynaptic`, reset_delay=False has no effect. Elsewhere it also lets the gradient through the reset."""
    how = layer.reset_mechanism
    if how != "none" and kind in (snn.Leaky, snn.Synaptic, snn.RLeaky) and not layer.reset_delay:
        return {"reset": "at once" if how == "subtract" else "zero at once", "detach_reset": False}
    return {"reset": "refractory" if how == "zero" and kind is not snn.Leaky else how}
