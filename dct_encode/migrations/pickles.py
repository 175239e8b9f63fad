"""Modules that users pickled, as `torch.save(module)` does. A pickle holds a class's path, and attributes."""

import importlib
import sys
from collections import namedtuple
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, cast

from ..encoding.encoder import DCTEncoder, settings_of
from ..encoding.settings import CYCLIC_IF_IT_FITS
from ..network.config import NetworkConfig
from ..network.module import SpikingNetwork, configure
from ..neuron.general import GeneralLIF, GeneralSettings
from ..neuron.general_step import LEAK_STEPS
from ..neuron.surrogates import Surrogate
from .files import LOG_SOFTMAX, TYPES

PACKAGE = "dct_encode"

# For each module that a pickle may name, where its classes and functions are now.
MOVED = {
    "adapters.snntorch._native": ["adapters.snntorch._translation"],
    "adapters.snntorch._network": ["adapters.snntorch._translation"],
    "adapters.snntorch._neuron": [],
    "adapters.spikingjelly._native": ["adapters.spikingjelly._layers", "adapters.spikingjelly._translation"],
    "adapters.spikingjelly._network": ["adapters.spikingjelly._translation"],
    "adapters.spikingjelly._neuron": [],
    "adapters.spikingjelly._surrogate": ["adapters.spikingjelly._neuron"],
    "analysis.costs": ["analysis.report"],
    "encoding.collate": ["data.batches"],
    "encoding.cursor": ["adapters._encoder_steps"],
    "encoding.guard": [],
    "encoding.ranges": [],
    "interop": [],
    "interop.cells": ["adapters._translation"],
    "interop.encoder_steps": ["adapters._encoder_steps"],
    "interop.translation": ["adapters._translation"],
    "layers": ["layers.arithmetic", "layers.pooling", "layers.shape"],
    "layers.activation": ["layers.activation"],
    "layers.dropout": ["layers.arithmetic"],
    "layers.on_rates": ["layers.activation"],
    "layers.resizing": ["layers.shape"],
    "layers.weighted": ["layers.weighted"],
    "network": ["network.module"],
    "network.class_names": [],
    "network.input_size": ["network.graph"],
    "network.native": ["adapters._translation"],
    "network.preprocessing": ["data.preprocessing"],
    "neuron": ["neuron.lif"],
    "neuron.integer": ["neuron.lif", "neuron.signed"],
    "neuron.lif": [],
    "neuron.signed": ["adapters._translation"],
    "neuron.surrogate": ["neuron.lif"],
    "pooling": ["layers.pooling"],
    "storage": ["network.storage"],
    "support": [],
    "support.deferred": [],
    "surrogate": ["neuron.lif"],
    "training": ["training.evaluation", "training.finetuning"],
}
RENAMED = TYPES | {"CellOverTime": "OverTime", "Cursor": "EncoderSteps", "SteadyDropout": "LockedDropout"}


class _Discarded:
    """Takes the place of a helper that held nothing that is needed."""


GONE: dict[str, Any] = {
    "DeferredValues": _Discarded,
    "RangeGuard": _Discarded,
    "NamedLayer": namedtuple("NamedLayer", "layer outputs"),
}
"""Stand-ins for classes that no longer exist."""


def _look_up(old_module: str, name: str) -> Any:
    """A module's `__getattr__`, which Python asks only for the names that the module lacks."""
    if name in GONE:
        return GONE[name]
    new_name = RENAMED.get(name, name)
    for new_module in [] if name.startswith("_") else MOVED[old_module]:
        found = vars(importlib.import_module(f"{PACKAGE}.{new_module}")).get(new_name)
        if callable(found):
            return found
    raise AttributeError(f"module '{PACKAGE}.{old_module}' has no attribute '{name}'")


def answer_for_old_names(module: ModuleType) -> None:
    """Let the module answer for what it used to hold."""
    vars(module)["__getattr__"] = partial(_look_up, module.__name__.removeprefix(f"{PACKAGE}."))


class _GoneModules:
    """The last of Python's importers, for modules that no longer exist."""

    exec_module = staticmethod(answer_for_old_names)

    def find_spec(self, name: str, *arguments: Any) -> ModuleSpec | None:
        is_ours = name.startswith(f"{PACKAGE}.") and name.removeprefix(f"{PACKAGE}.") in MOVED
        return ModuleSpec(name, cast(Any, self), is_package=True) if is_ours else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None


def after_unpickling(owner: Any) -> Callable[[Callable[[Any], None]], None]:
    """A decorator: call a function on each unpickled instance of this class. Copies pass through it too."""

    def install(upgrade: Callable[[Any], None]) -> None:
        def restore_and_upgrade(instance: Any, state: dict[str, Any]) -> None:
            super(owner, instance).__setstate__(state)
            upgrade(instance)

        owner.__setstate__ = restore_and_upgrade

    return install


@after_unpickling(DCTEncoder)
def _upgrade_encoder(encoder: DCTEncoder) -> None:
    if vars(encoder).pop("_guard", None):
        settings = settings_of(encoder)
        has_default = settings.schedule is None and not settings.whiten
        encoder._adopt(replace(settings, schedule=CYCLIC_IF_IT_FITS) if has_default else settings)
        encoder._preprocessing = None


@after_unpickling(SpikingNetwork)
def _upgrade_network(net: SpikingNetwork) -> None:
    old = vars(net)
    if "_config" in old:
        return
    classes = old.pop("classes", None)
    named = old.pop("_named_layer", None)
    # Names were dropped with their layer, unless they had been set for the layer that took its place.
    if classes and named and named.layer is not net.layers[-1] and named.outputs in (None, len(classes)):
        classes = None
    if old.pop("_log_softmax"):
        old["_readout"] = LOG_SOFTMAX
    min_steps = min(old.pop("_least_steps"), net.encoder.num_steps)  # Fewer steps only warned.
    others = {name: old.pop(f"_{name}") for name in NetworkConfig._fields if f"_{name}" in old}
    configure(net, NetworkConfig(classes=classes, min_steps=min_steps, **others))


class IntegerLIF(GeneralLIF):
    """The neurons of 0.3.0 and 0.4.0's quantised networks, which turn into a `GeneralLIF` as they are unpickled."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        self.__class__ = GeneralLIF  # type: ignore[assignment]
        options = {"surrogate": Surrogate(height=old["gamma"]), "delay": old["delay"], "fused": old["fused"]}
        leak = None if old["leak"] == 1 else round(old["leak"] * LEAK_STEPS)
        _rebuild(self, old, leak=leak, reset=old["reset_mechanism"], **options)


GONE["IntegerLIF"] = IntegerLIF


@after_unpickling(GeneralSettings)
def _upgrade_general(layer: GeneralSettings) -> None:
    if "surrogate" not in vars(layer):
        _rebuild(layer, dict(vars(layer)), reset=layer.reset_rule)


def _rebuild(layer: GeneralSettings, old: dict[str, Any], **settings: Any) -> None:
    GeneralSettings.__init__(layer, **old["_buffers"], **settings)
    vars(layer).update({name: value for name, value in old.items() if "hook" in name or name == "training"})


sys.meta_path.append(_GoneModules())
for _name in MOVED:
    if f"{PACKAGE}.{_name}" in sys.modules:
        answer_for_old_names(sys.modules[f"{PACKAGE}.{_name}"])
