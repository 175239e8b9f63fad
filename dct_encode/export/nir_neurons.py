"""A layer of neurons as NIR's nodes."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks import UnsupportedError
from ..neuron.general import GeneralSettings
from ..neuron.general_step import GeneralConstants
from ..torch_utils.tensors import per_channel

MIN_LOSS = 2**-30  # A step's leak that stands for none: float32 cannot tell the two apart.
TO_ZERO = "Call export.with_hard_reset on the float network, and fine-tune the result."


class NeuronNodes(NamedTuple):
    """A scale for the input, if any, the neurons, any weights from them back to them, and any delay after them."""

    scale: Tensor | None
    neurons: Any
    recurrence: Any = None
    delay: Any = None


def neuron_nodes(nir: Any, layer: GeneralSettings, shape: tuple[int, ...], dt: float, for_sinabs: bool) -> NeuronNodes:
    """For neurons, or for the membranes of those that only integrate, of which a sample has this shape."""
    own = layer.channel_constants(shape[0])
    _require_form_of_nir(layer, own, for_sinabs)

    def spread(values: Any) -> Any:
        values = per_channel(torch.as_tensor(values, device="cpu").flatten(), (1, *shape))
        return values.float().expand(shape).contiguous().numpy()

    # Halfway between two integers, no importer's rounding or >= can move a spike.
    threshold = own.threshold if layer.threshold.is_floating_point() else own.threshold + 0.5
    threshold = threshold if own.gain is None or own.emits_membrane else threshold / own.gain
    delay = nir.Delay(spread(dt)) if own.delay else None
    if for_sinabs:
        return NeuronNodes(None, _for_old_nir(nir.IF(spread(1), spread(threshold))), None, delay)
    scale = own.gain if own.emits_membrane else None
    if threshold.unique().numel() > 1 and not own.emits_membrane:  # snnTorch reads one threshold for a layer.
        scale = 1 / threshold
        threshold = threshold.new_ones(())

    loss = (1 - own.leak).clamp(min=MIN_LOSS)
    settings = {"r": 1 / loss, "v_leak": 0}
    is_plain = own.decay is None and not own.emits_membrane
    if is_plain:  # NIR's v is then our u times the share that leaks in a step, so that r is 1. Norse reads no other.
        settings["r"] = 1
        threshold = threshold * loss
    if not own.emits_membrane:
        settings |= {"v_threshold": threshold, "v_reset": 0}
    if own.decay is None or not own.decay.any():
        kind = nir.LI if own.emits_membrane else nir.LIF
        settings["tau"] = dt / loss
    else:
        kind = nir.CubaLI if own.emits_membrane else nir.CubaLIF
        synaptic_loss = (1 - own.decay).clamp(min=MIN_LOSS)
        settings |= {"tau_mem": dt / loss, "tau_syn": dt / synaptic_loss, "w_in": 1 / synaptic_loss}
    neurons = kind(**{name: spread(value) for name, value in settings.items()})
    return NeuronNodes(scale, neurons, _recurrence(nir, own, shape, scale) if layer.is_recurrent else None, delay)


def _require_form_of_nir(layer: GeneralSettings, own: GeneralConstants, for_sinabs: bool) -> None:
    if own.emits_membrane and (own.reset != "none" or own.is_alpha or layer.is_recurrent or for_sinabs):
        raise UnsupportedError(
            'It gives the membrane only of plain neurons with reset_mechanism="none". It has no SynapseFilter, and '
            "Sinabs reads no membrane. Let the module return spikes."
        )
    if layer.initial.any() or own.is_alpha or not (own.emits_membrane or own.reset in ("zero", "zero at once")):
        raise UnsupportedError(f"Its neurons start at 0, and reset to 0 as soon as they fire. {TO_ZERO}")
    if own.rounds or (for_sinabs and ((own.leak != 1).any() or own.decay is not None)):
        raise UnsupportedError(
            "Sinabs misreads a leak or a synapse. Train with neurons that have neither."
            if for_sinabs
            else "Its leak is rounded, which NIR cannot express. Export the float network."
        )


def _recurrence(nir: Any, own: GeneralConstants, shape: tuple[int, ...], scale: Tensor | None) -> Any:
    """Importers send a loop's spikes round in one step."""
    if len(shape) > 1:
        raise UnsupportedError("Importers read recurrence only in a flat layer. Use linear_features, on flat input.")
    weight = own.recurrent_weight if own.feedback is None else own.feedback.expand(shape).diag()
    assert weight is not None
    bias = weight.new_zeros(shape) if own.recurrent_bias is None else own.recurrent_bias
    scale = weight.new_ones(()) if scale is None else scale
    return nir.Affine(*(each.float().numpy() for each in (weight * scale.view(-1, 1), bias * scale)))


def _for_old_nir(node: Any) -> Any:
    """Sinabs needs nir 1.0.4, which cannot read a `v_reset`. Later versions take its absence for 0."""
    node.to_dict = partial(_without_reset, node.to_dict)
    return node


def _without_reset(to_dict: Any) -> dict[str, Any]:
    return {name: value for name, value in to_dict().items() if name != "v_reset"}
