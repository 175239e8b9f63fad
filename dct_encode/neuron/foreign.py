"""Neurons of any framework. They are known by their classes' homes, so that neither framework has to be imported."""

from torch import nn

from .base import Neuron

NEURON_MODULES = ("snntorch._neurons", "spikingjelly.activation_based.neuron")
FRAMEWORKS = ("snntorch", "spikingjelly", "dct_encode.adapters")


def firing_modules(net: nn.Module) -> dict[nn.Module, str]:
    """The modules that emit spikes, with their names. Where one wraps another, only the outer one counts."""
    firing = {module: name for name, module in net.named_modules() if _fires(module)}
    wrapped = {child for module in firing for child in module.children() if isinstance(child, Neuron)}
    return {module: name for module, name in firing.items() if module not in wrapped}


def _fires(module: nn.Module) -> bool:
    if isinstance(module, Neuron) or hasattr(module, "v_threshold"):
        return True
    if hasattr(module, "reset_mechanism"):
        # Without a reset, an snnTorch neuron is a readout that integrates. Only the LSTM cells have none by default.
        return module.reset_mechanism != "none" or "LSTM" in type(module).__name__
    has_surrogate = any(hasattr(module, name) for name in ("surrogate_function", "spike_grad"))
    return has_surrogate and comes_from(module, NEURON_MODULES)


def comes_from(module: nn.Module, packages: tuple[str, ...]) -> bool:
    """Whether its class, or one that it inherits from, is defined in one of these."""
    return any(kind.__module__.startswith(packages) for kind in type(module).__mro__)


def takes_one_step(layer: nn.Module) -> bool:
    """Whether a call is one step, and not all of them."""
    if hasattr(layer, "step_mode"):
        return layer.step_mode == "s"
    is_parallel = type(layer).__name__ in ("PSN", "LeakyParallel", "StateLeaky", "LinearLeaky", "AssociativeLeaky")
    return not (isinstance(layer, Neuron) or is_parallel or hasattr(layer, "encode_batch"))


def reset_all(net: nn.Module) -> None:
    """Clear the state of every layer. In a network without spiking layers, `reset` may mean anything, and is left."""
    layers = list(net.modules())
    resets = [getattr(layer, name, None) for layer in layers for name in ("reset_mem", "reset")]
    if any(resets) and any(_fires(layer) or comes_from(layer, FRAMEWORKS) for layer in layers):
        for reset in filter(callable, resets):
            reset()
