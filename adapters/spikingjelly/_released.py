"""Classes that only pickles of releases 0.1.0 and 0.2.0 name. Each turns into today's as it is unpickled."""

from __future__ import annotations

from typing import Any

from dct_encode.interop import LEAST_THRESHOLD, OverTime, SignedIF, alias

from ._neuron import NeuronNode


class NodeOverTime(OverTime):
    def __setstate__(self, state: dict[str, Any]) -> None:
        cell = state["_modules"]["neuron"] = state["_modules"].pop("node")
        cell.register_buffer("initial", state["_buffers"].pop("initial"))
        super().__setstate__(state)
        self.__class__ = OverTime  # type: ignore[assignment]


class SignedIFNode(NeuronNode):
    def __setstate__(self, state: dict[str, Any]) -> None:
        buffers = state["_buffers"]
        NeuronNode.__init__(self, SignedIF(buffers["threshold"].clamp(min=LEAST_THRESHOLD), buffers["initial"]))
        self.train(state["training"])
        self.step_mode = state["_step_mode"]
        if held := state.get("state"):
            self.set_state(held, held[0])
        self.__class__ = NeuronNode


alias(
    {
        "adapters.spikingjelly._native:Stepped": "adapters.spikingjelly._layers:Stepped",
        "adapters.spikingjelly._native:to_native": "adapters.spikingjelly._translation:to_native",
        "adapters.spikingjelly._network:from_network": "adapters.spikingjelly._translation:from_network",
        "adapters.spikingjelly._network:NodeOverTime": "adapters.spikingjelly._released:NodeOverTime",
        "adapters.spikingjelly._neuron:SignedIFNode": "adapters.spikingjelly._released:SignedIFNode",
    }
)
