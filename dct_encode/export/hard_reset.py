"""The neurons that NIR and most chips have, in place of a trained network's."""

from functools import partial
from typing import Any

from torch import Tensor

from ..checks import Refusals, UnsupportedError
from ..data.batches import Batches, require_variety
from ..network.module import SpikingNetwork, require_network, sample_inputs
from ..neuron.base import Neuron, SpikingLayer, has_dynamics_of, match_rate
from ..neuron.general import GeneralLIF
from ..neuron.lif import LIF, leak_of
from ..torch_utils.internals import calibrating
from ..torch_utils.modules import deep_copy

SAMPLES = 64
REACH = 4  # A threshold may grow or shrink by this factor.


@calibrating()
def with_hard_reset(net: SpikingNetwork, batches: Batches) -> SpikingNetwork:
    """A copy whose neurons start at 0 and reset to 0, so that `to_nir` takes it. Fine-tune it before use.

    Each layer's thresholds are scaled so that it fires as often as before on some of these inputs. Leaks, synapses
    and recurrent weights stay. An alpha neuron becomes one with a plain synapse, which responds a step sooner.

    Examples:
        >>> for_chip = with_hard_reset(net, images)
        >>> losses = dct_encode.finetune(for_chip, (images, labels), teacher=net)
        >>> type(dct_encode.export.to_nir(for_chip, images)).__name__
        'NIRGraph'
    """
    require_network(net, "with_hard_reset")
    twin = deep_copy(net).eval()
    twin.agreement = None
    replacements = {}
    refusals = Refusals()
    for index, (name, layer) in enumerate(twin.named_layers().items()):
        if isinstance(layer, SpikingLayer):
            with refusals.catching(name, type(layer.as_neuron()).__name__):
                replacements[index] = _resetting_to_zero(layer.as_neuron()).eval()
    refusals.raise_if_any("Cannot give a hard reset to")
    inputs = sample_inputs(net, batches, SAMPLES)
    require_variety(inputs)

    rates: list[Tensor] = []
    hooks = [twin.layers[i].register_forward_hook(lambda *call: rates.append(call[2].mean())) for i in replacements]
    twin(inputs)
    classes = twin.classes
    for (index, layer), rate in zip(replacements.items(), rates, strict=True):
        twin.layers[index] = layer
        hooks.append(layer.register_forward_pre_hook(partial(match_rate, rate=rate, reach=REACH)))
    twin(inputs)
    for hook in hooks:
        hook.remove()
    twin.classes = classes
    return twin


def _resetting_to_zero(old: Any) -> Neuron:
    if has_dynamics_of(old, LIF):
        return LIF(old.threshold, leak_of(old), old.gamma, old.delay, reset="zero", fused=old.fused)
    if type(old) is not GeneralLIF or not old.threshold.is_floating_point():
        raise UnsupportedError(
            "It is quantised, signed or phase-coded. Pass the network from before quantize. If it came from convert, "
            'call that with recipe="calibrated" and reset="zero".'
        )
    gain: Any = old.gain
    if old.is_alpha:
        gain = old.channel_constants(max(each.numel() for each in old.state_dict().values())).gain
        gain = gain.to(old.threshold)
    return old.replace(GeneralLIF, reset="zero", initial=0, is_alpha=False, gain=gain)
