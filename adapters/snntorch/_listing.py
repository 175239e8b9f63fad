"""`utils.reset` reaches the neurons in a global list, which keeps them alive and to which no copy is added."""

import sys
import weakref
from typing import Any

import snntorch as snn
import torch
from torch import Tensor, nn


class ListedLeaky(snn.Leaky):
    """A `Leaky` that the list reaches through a weak reference, as it does its copies."""

    _listed = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        snn.SpikingNeuron.instances.remove(self)
        enlist(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._listed:
            enlist(self)

    def __getattr__(self, name: str) -> Any:
        # snnTorch's exporter takes any `Leaky` for one that resets to zero, and has no other hook.
        read = name in ("beta", "threshold") and not torch.compiler.is_compiling()
        if read and sys._getframe(1).f_globals.get("__name__") == "snntorch.export_nir":  # noqa: SLF001
            return self.for_nir(name)
        return super().__getattr__(name)

    def for_nir(self, name: str) -> Tensor:
        """`beta` or `threshold` for each neuron, as the exporter needs them."""
        raise ValueError(f"NIR cannot express dct_encode's {type(self).__name__}. Export the layers around it alone.")

    def unlist(self) -> None:
        """Leave the list, so that other networks' resets cannot clear this neuron."""
        self._listed = False
        for entry in snn.SpikingNeuron.instances:
            if isinstance(entry, _Entry) and entry.neuron() is self:
                entry.neuron = lambda: None


class Resettable(ListedLeaky):
    """`utils.reset` only knows neurons, and resets one by assigning its `mem`. This poses as one."""

    _held: Any = None  # For those that are `HeldState` too.

    def __init__(self) -> None:
        nn.Module.__init__(self)
        enlist(self)

    @property
    def mem(self) -> Tensor:
        return torch.zeros(0)

    @mem.setter
    def mem(self, value: Tensor) -> None:
        self.forget()

    def forget(self) -> None:
        """Clear the state."""
        raise NotImplementedError


class _Entry(snn.Leaky):
    """Passes `mem` on. It stays when its neuron dies, as the list may be being walked just then, and is used again."""

    def __init__(self, neuron: snn.Leaky) -> None:
        nn.Module.__init__(self)
        self.neuron: Any = weakref.ref(neuron)

    @property
    def mem(self) -> Tensor:
        return getattr(self.neuron(), "mem", torch.zeros(0))

    @mem.setter
    def mem(self, value: Tensor) -> None:
        if (neuron := self.neuron()) is not None:
            neuron.reset_mem()  # snnTorch assigns only zeros here.


class EnlistsCopies:
    """An attribute for a stock `Leaky`. It is copied and pickled with that, and then puts the copy in the list."""

    def __init__(self, neuron: snn.Leaky) -> None:
        self.neuron = neuron

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        enlist(self.neuron)


def enlist(neuron: snn.Leaky) -> None:
    """Let `utils.reset` reach the neuron for as long as something else keeps it alive."""
    for entry in snn.SpikingNeuron.instances:
        if isinstance(entry, _Entry) and entry.neuron() is None:
            entry.neuron = weakref.ref(neuron)
            return
    snn.SpikingNeuron.instances.append(_Entry(neuron))
