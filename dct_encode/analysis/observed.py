"""Count the operations of a network that the user built, by watching it run."""

import inspect
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from ..encoding.units import deferred_checks
from ..neuron.foreign import firing_modules, reset_all, takes_one_step
from ..neuron.general import GeneralLIF, GeneralSettings
from .report import Counts, LayerCost, counting_encoders, encoder_operations

WEIGHING = ("linear", *(f"conv{kind}{axes}d" for kind in ("", "_transpose") for axes in (1, 2, 3)))
# What these make of spikes still counts as spikes, as pooled spikes do in the paper.
PASSING = ("mean", "add", "cat", "stack", "flatten", "unflatten", "view", "reshape", "contiguous", "getitem", "dropout")


def observe(net: nn.Module, batches: Iterator[Tensor], run: Callable[[Tensor], Any] | None) -> Counts:
    """Those of `run`, or else the network itself, on each batch."""
    first = next(batches)
    with counting_encoders() as encoded:
        watcher = _watched(net, itertools.chain([first], batches), run or net)
    count = watcher.images
    if run is None and not encoded:
        _require_batch_first(net, first)
    watcher.check(net, may_be_one_step=run is not None)
    layers = []
    for name, ops in watcher.ann_ops.items():
        rate = None if name in watcher.analog else watcher.arriving[name] / count
        layers.append(LayerCost(name, ops, rate, ops * (watcher.uses[name] / count if rate is None else rate)))
    rates = {
        name: fired / watcher.updates[name] * watcher.steps[name] / watcher.batches
        for name, fired in watcher.fired.items()
    }
    if layers[0].spike_rate is not None:
        rates = {"input": layers[0].spike_rate} | rates
    fired, updates = (sum(each.values()) / count for each in (watcher.fired, watcher.updates))
    return Counts(layers, rates, encoder_operations(encoded) // count, watcher.multiplications // count, fired, updates)


def _watched(net: nn.Module, batches: Iterable[Tensor], run: Callable[[Tensor], Any]) -> "_Watcher":
    watcher = _Watcher(set(firing_modules(net)))
    with ExitStack() as hooks:
        for name, module in net.named_modules():
            hooks.enter_context(module.register_forward_pre_hook(partial(watcher.enter, name)))
            hooks.enter_context(module.register_forward_hook(watcher.leave))
        for images in batches:
            reset_all(net)
            with watcher:
                run(images)
            watcher.images += len(images)
            watcher.batches += 1
    reset_all(net)
    return watcher


def _require_batch_first(net: nn.Module, images: Tensor) -> None:
    """Refuse a module that takes the first axis for time. One more image must add work, and no step."""
    with deferred_checks(), torch.random.fork_rng([]):
        fewer = _watched(net, [images], net)
        try:
            more = _watched(net, [torch.cat([images, images[:1]])], net)
        except RuntimeError:  # It is written for one size of batch.
            return
    if fewer.steps != more.steps or (fewer.updates and fewer.updates == more.updates):
        raise ValueError(
            f"The module took the first axis of {list(images.shape)} for its steps, and no encoder ran. Pass the "
            "images with a function that encodes them, such as run=lambda images: module(encoder(images))."
        )


def uncountable(name: str, layer: nn.Module) -> ValueError:
    """The error for a layer with weights that were not counted."""
    return ValueError(
        f"Cannot count the operations of layer '{name}', a {type(layer).__module__}.{type(layer).__name__}. Only "
        "torch's own convolutions and linear layers count. Use those in place of a recurrent layer, and measure a "
        "network before quantising it."
    )


class _Watcher(TorchFunctionMode):
    """Sums over all calls, by the name of the module in which they happen."""

    def __init__(self, neurons: set[nn.Module]) -> None:
        super().__init__()
        self._neurons = neurons
        self.batches = 0
        self.images = 0
        self.multiplications = 0  # Within neurons.
        self.ann_ops: dict[str, int] = {}
        self.analog: set[str] = set()
        self.uses = defaultdict[str, float](float)  # Of a weighted layer: inputs of one sample and step.
        self.arriving = defaultdict[str, float](float)  # Of a weighted layer: spikes per input.
        self.fired = defaultdict[str, float](float)
        self.updates = defaultdict[str, float](float)
        self.steps = defaultdict[str, float](float)
        self._running: list[str] = []
        self._is_in_our_neurons = False  # Their recurrence is counted from their spikes, as a kernel would hide it.
        self._called: set[str] = set()
        self._from_spikes = WeakIdKeyDictionary()

    def enter(self, name: str, module: nn.Module, inputs: Any) -> None:
        self._running.append(name)
        self._called.add(name)
        self._is_in_our_neurons = isinstance(module, GeneralLIF)

    def leave(self, module: nn.Module, inputs: Any, output: Any) -> None:
        name = self._running.pop()
        self._is_in_our_neurons = False
        if module in self._neurons:
            spikes = output[0] if isinstance(output, tuple) else output
            self.fired[name] += int(spikes.count_nonzero())
            self.updates[name] += spikes.numel()
            self.steps[name] += 1 if takes_one_step(module) else len(spikes)
            if isinstance(own := getattr(module, "layer", module), GeneralLIF) and own.is_recurrent:
                shape = spikes.shape[1 if takes_one_step(module) else 2 :]
                self.ann_ops[f"{name}.recurrent"] = own.recurrent_operations(shape)
                self.arriving[f"{name}.recurrent"] += int(spikes.count_nonzero()) / shape.numel()
            if type(module).__name__.endswith("PSN"):  # Each potential is a weighted sum over steps.
                self.multiplications += spikes.numel() * module.get_parameter("weight").shape[-1]

    def check(self, net: nn.Module, may_be_one_step: bool) -> None:
        """Refuse counts that cannot be the whole truth."""
        if not self.steps or not self.ann_ops:
            raise ValueError("No spiking neuron or no weighted layer ran. For an ANN, use dct_encode.convert first.")
        single = [name for name, steps in self.steps.items() if steps == self.batches]
        if single and not may_be_one_step and all(takes_one_step(net.get_submodule(name)) for name in single):
            raise ValueError(
                f"Layer '{single[0]}' takes one step per call and ran only once. Pass a function that runs all steps, "
                "such as run=lambda images: [net(step) for step in encoder(images)]. For one step, pass run=net."
            )
        for name, module in net.named_modules():
            if type(module).__name__.endswith("PSN") or isinstance(module, GeneralSettings):
                continue
            weights = [
                each for key, each in module.named_parameters(recurse=False) if "weight" in key and each.ndim > 1
            ]
            is_quantised = inspect.ismethod(getattr(module, "weight", None))  # By torch, which packs the weights.
            if (weights or is_quantised) and name in self._called and name not in self.ann_ops:
                raise uncountable(name, module)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        name = function.__name__.strip("_")
        if name in WEIGHING and not self._is_in_our_neurons:
            x, weight = (*args, *((kwargs or {})[key] for key in ("input", "weight")[len(args) :]))[:2]
            self._weigh(x, weight, result, transposed="transpose" in name)
        elif (name in PASSING or "pool" in name) and isinstance(result, Tensor) and args:
            sources = args[0] if isinstance(args[0], tuple | list) else args[: 1 + (name == "add")]
            self._from_spikes[result] = all(isinstance(each, Tensor) and self._are_spikes(each) for each in sources)
        return result

    def _weigh(self, x: Tensor, weight: Tensor, output: Tensor, transposed: bool) -> None:
        name = self._running[-1] if self._running else ""
        axes = weight.ndim - 1
        sample = math.prod(x.shape[-axes:])
        ops = (sample if transposed else math.prod(output.shape[-axes:])) * weight[0].numel()
        if self.ann_ops.setdefault(name, ops) != ops:
            raise ValueError(f"'{name}' applies several weights of its own. Give each a module, such as nn.Linear.")
        self.uses[name] += x.numel() // sample
        self.arriving[name] += float(x.float().abs().sum()) / sample
        if not self._are_spikes(x):
            self.analog.add(name)

    def _are_spikes(self, x: Tensor) -> bool:
        return self._from_spikes.get(x) or not x.is_floating_point() or bool((x == x.sign()).all())
