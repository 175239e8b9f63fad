"""Classes that only pickles of releases 0.1.0 and 0.2.0 name. Each turns into today's as it is unpickled."""

from __future__ import annotations

from typing import Any

from dct_encode.interop import LEAST_THRESHOLD, OverTime, SignedIF, alias

from ._neuron import NeuronLeaky


class LeakyOverTime(OverTime):
    def __setstate__(self, state: dict[str, Any]) -> None:
        cell = state["_modules"]["neuron"]
        cell.register_buffer("initial", state["_buffers"].pop("initial"))
        cell.leak = state.pop("_fixed_leak")
        cell.init_hidden = True
        super().__setstate__(state)
        self.__class__ = OverTime  # type: ignore[assignment]


class SignedLeaky(NeuronLeaky):
    def __setstate__(self, state: dict[str, Any]) -> None:
        buffers = state["_buffers"]
        NeuronLeaky.__init__(self, SignedIF(buffers["threshold"].clamp(min=LEAST_THRESHOLD), buffers["initial"]))
        self.train(state["training"])
        if held := state.get("state"):
            self.set_state(held, held[0])
        if not state.get("_listed", True):
            self.unlist()
        self.__class__ = NeuronLeaky


alias(
    {
        "adapters.snntorch._native": "adapters.snntorch._translation",
        "adapters.snntorch._network:from_network": "adapters.snntorch._translation:from_network",
        "adapters.snntorch._network:LeakyOverTime": "adapters.snntorch._released:LeakyOverTime",
        "adapters.snntorch._neuron:SignedLeaky": "adapters.snntorch._released:SignedLeaky",
    }
)
