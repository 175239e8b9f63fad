"""Neurons of any framework. They are known by their attributes, so that neither framework has to be imported."""

from __future__ import annotations

from torch import nn

from .base import Neuron


def firing_modules(net: nn.Module) -> dict[nn.Module, str]:
    """The modules that emit spikes, with their names. Where one wraps another, only the outer one counts."""
    firing = {module: name for name, module in net.named_modules() if _fires(module)}
    wrapped = {child for module in firing for child in module.children() if isinstance(child, Neuron)}
    return {module: name for module, name in firing.items() if module not in wrapped}


def _fires(module: nn.Module) -> bool:
    # An snnTorch neuron without a reset is a readout that integrates.
    is_snntorchs = getattr(module, "reset_mechanism", "none") != "none"
    return isinstance(module, Neuron) or is_snntorchs or hasattr(module, "v_threshold")


def takes_one_step(layer: nn.Module) -> bool:
    """Whether a call is one step, and not all of them."""
    return not isinstance(layer, Neuron) and getattr(layer, "step_mode", "s") == "s"


def reset_all(net: nn.Module) -> None:
    """Clear the state of every layer."""
    for layer in net.modules():
        for method in ("reset_mem", "reset"):
            if callable(reset := getattr(layer, method, None)):
                reset()
