"""Neurons of any framework. They are known by their attributes, so that neither framework has to be imported."""

from __future__ import annotations

from torch import nn

from .lif import LIF


def fires(layer: nn.Module) -> bool:
    """Whether the layer emits spikes. An snnTorch neuron without a reset is a readout that integrates."""
    return getattr(layer, "reset_mechanism", "none") != "none" or hasattr(layer, "v_threshold")


def takes_one_step(layer: nn.Module) -> bool:
    """Whether a call is one step, and not all of them."""
    return not isinstance(layer, LIF) and getattr(layer, "step_mode", "s") == "s"


def reset_all(net: nn.Module) -> None:
    """Clear the state of every layer."""
    for layer in net.modules():
        for method in ("reset_mem", "reset"):
            if callable(reset := getattr(layer, method, None)):
                reset()
