"""The adapters' pickles and state dicts. Each adapter calls its function when it is imported."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from ..neuron.base import MIN_THRESHOLD
from ..neuron.general import GeneralLIF
from ..neuron.signed import SignedIF
from ..neuron.surrogates import fire
from .pickles import GONE, after_unpickling, answer_for_old_names
from .state_dicts import before_loading, upgrade_general


def upgrade_snntorch(neurons: Any) -> None:
    """With that adapter's module of neurons."""
    neuron_leaky = neurons.NeuronLeaky
    _upgrade_shared(neurons, neuron_leaky)

    def leaky_over_time(layer: Any) -> None:
        layer.neuron.register_buffer("initial", layer._buffers.pop("initial"))
        layer.neuron.leak = vars(layer).pop("_fixed_leak")
        layer.neuron.init_hidden = True

    def signed_leaky(cell: Any) -> None:
        if not _rebuild_signed(cell, neuron_leaky).get("_listed", True):
            cell.unlist()

    _stand_in("LeakyOverTime", _over_time(), leaky_over_time)
    _stand_in("SignedLeaky", neuron_leaky, signed_leaky)


def upgrade_spikingjelly(neurons: Any) -> None:
    """With that adapter's module of neurons."""
    _upgrade_shared(neurons, neurons.NeuronNode)
    after_unpickling(neurons.Remembers)(lambda layer: layer.register_memories())  # They were plain attributes.

    def node_over_time(layer: Any) -> None:
        layer.neuron = layer._modules.pop("node")
        layer.neuron.register_buffer("initial", layer._buffers.pop("initial"))

    def signed_node(cell: Any) -> None:
        cell.step_mode = _rebuild_signed(cell, neurons.NeuronNode)["_step_mode"]

    _stand_in("NodeOverTime", _over_time(), node_over_time)
    _stand_in("SignedIFNode", neurons.NeuronNode, signed_node)

    @after_unpickling(neurons.Triangle)
    def _(surrogate: Any) -> None:
        if vars(surrogate).get("inclusive"):
            surrogate.forward = partial(_fire_at_zero_too, surrogate)


def _fire_at_zero_too(surrogate: Any, x: Tensor) -> Tensor:
    """The surrogate of 0.2.0's `lif(reset="zero")`."""
    if not surrogate.spiking:
        return type(surrogate).forward(surrogate, x)
    return 1 - fire(-x, 1 / surrogate.alpha, surrogate.gamma)


def _upgrade_shared(neurons: Any, neuron_cell: type) -> None:
    answer_for_old_names(neurons)

    @before_loading(neuron_cell)
    def _(cell: Any, state: dict[str, Any], prefix: str) -> None:
        is_imported = type(cell.layer) is GeneralLIF and not cell.layer.surrogate.is_relative
        if f"{prefix}layer.threshold" in state or not (is_imported or f"{prefix}threshold" in state):
            return
        old = {key.removeprefix(prefix): state.pop(key) for key in list(state) if key.startswith(prefix)}
        if not is_imported:  # In 0.2.0 the cell itself was a signed neuron.
            state.update(_signed(old).state_dict(prefix=f"{prefix}layer."))
            return
        # In 0.4.0 imported neurons became the framework's own, of which SpikingJelly's store nothing.
        threshold = old.get("threshold", cell.layer.threshold.detach())
        state[f"{prefix}layer.threshold"] = threshold
        state[f"{prefix}layer.initial"] = old.get("initial", cell.layer.initial / threshold)
        upgrade_general(cell.layer, state, f"{prefix}layer.", float(old["beta"]) if "beta" in old else None)

    @before_loading(_over_time())
    def _(layer: Any, state: dict[str, Any], prefix: str) -> None:
        # Up to 0.2.0, the initial potential was beside the cell, and SpikingJelly's cell was called `node`.
        for key in [key for key in state if key == f"{prefix}initial" or key.startswith(f"{prefix}node.")]:
            state[f"{prefix}neuron.{key.removeprefix(prefix).removeprefix('node.')}"] = state.pop(key)


def _stand_in(name: str, successor: Any, upgrade: Callable[[Any], None]) -> None:
    """A class under an old name, whose instances turn into the successor as they are unpickled."""

    def restore(instance: Any, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(instance, state)
        instance.__class__ = successor
        upgrade(instance)

    GONE[name] = type(name, (successor,), {"__setstate__": restore})


def _signed(tensors: dict[str, Tensor]) -> SignedIF:
    return SignedIF(tensors["threshold"].clamp(min=MIN_THRESHOLD), tensors["initial"])


def _rebuild_signed(cell: Any, neuron_cell: Any) -> dict[str, Any]:
    """Returns the attributes that it had."""
    old = dict(vars(cell))
    vars(cell).clear()
    neuron_cell.__init__(cell, _signed(old["_buffers"]))
    cell.train(old["training"])
    if held := old.get("state"):
        cell.set_state(held, held[0])
    return old


def _over_time() -> Any:
    return sys.modules["dct_encode.adapters._translation"].OverTime
