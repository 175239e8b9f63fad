"""The paper's threshold balancing, on neurons of any kind."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..checks import checked_int, warn
from ..data.batches import Batches, require_variety, sample_images
from ..data.statistics import Distribution
from ..layers.integer import IntegerWeights
from ..network.module import SpikingNetwork, is_phase_coded, reader_for
from ..neuron.foreign import comes_from, firing_modules, reset_all, takes_one_step
from ..torch_utils.internals import calibrating
from ..torch_utils.modules import mode
from ..torch_utils.tensors import widest_dtype


def report_silent(name: str) -> None:
    """Warn that a layer never fires."""
    warn(
        f"Layer '{name}' never fires on the calibration images. Check that they are scaled like the training "
        "images and that its weights are trained, or use more steps."
    )


def check_percentile(percentile: float) -> None:
    """Refuse a percentile that cannot be meant."""
    if isinstance(percentile, str) or not 1 < percentile <= 100:
        raise ValueError(
            f"percentile must be above 1 and at most 100 (the maximum), like 99.9, but got {percentile!r}."
        )


def threshold_from(currents: Distribution, percentile: float, name: str) -> float | None:
    """The percentile; the maximum if too few currents are positive; None, with a warning, if none is."""
    if not math.isfinite(currents.largest):
        raise ValueError(f"The input of layer '{name}' holds NaN or infinity. Check the weights before it.")
    if currents.largest <= 0:
        report_silent(name)
        return None
    threshold = currents.percentile(percentile)
    return threshold if threshold > 0 else currents.largest


@calibrating()
def balance_thresholds(
    net: nn.Module,
    batches: Batches,
    run: Callable[[Tensor], Any] | None = None,
    *,
    percentile: float = 99.9,
    samples: int = 512,
    batch_size: int = 32,
    progress: bool = True,
) -> dict[str, float]:
    """Set each layer's threshold, in place, to a percentile of its input while earlier layers spike.

    Works on `LIF`, and on snnTorch's and SpikingJelly's neurons, which it resets before every batch. Where a neuron
    scales its input, as `LIFNode()` and `Lapicque` do, the threshold is the potential that this input gives in a step.

    Args:
        net: The spiking network.
        batches: A DataLoader, an iterable of images [N, ...] or (images, labels) pairs, or one tensor.
        run: Runs all steps for a batch of images. By default `net(images)`.
        percentile: 99.9 in the paper; 100 is the maximum.
        samples: How many images to use, drawn evenly from all batches.
        batch_size: How many to run at a time.
        progress: Show a progress bar.

    Returns:
        The new thresholds, by layer name. A layer that never fires keeps its own and is warned of.

    Examples:
        >>> net = nn.Sequential(dct_encode.DCTEncoder(16), nn.Linear(64, 32), dct_encode.LIF())
        >>> list(balance_thresholds(net, torch.rand(100, 64)))
        ['2']
    """
    check_percentile(percentile)
    if is_phase_coded(net):
        raise ValueError('Phase-coded neurons have no threshold to balance. Convert with recipe="calibrated".')
    if any(isinstance(layer, IntegerWeights) for layer in net.modules()):
        raise ValueError("A quantised network's thresholds must stay whole. Balance the float network, then quantize.")
    images, _ = sample_images(batches, reader_for(net), samples)
    require_variety(images)
    chunks = images.split(checked_int("batch_size", batch_size))
    neurons = _neurons(net)

    def observe(chunk: Tensor, layers: list[nn.Module], hook: Callable[[nn.Module, Tensor], object]) -> None:
        def before(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
            hook(layer, args[0] if args else next(iter(kwargs.values())))

        handles = [layer.register_forward_pre_hook(before, with_kwargs=True) for layer in layers]
        try:
            reset_all(net)
            (run or net)(chunk)
        finally:
            reset_all(net)
            for handle in handles:
                handle.remove()

    thresholds = {}
    with mode(net, training=False):
        calls: defaultdict[nn.Module, list[Tensor]] = defaultdict(list)  # Each call's input, without its values.
        observe(chunks[0], list(neurons), lambda layer, x: calls[layer].append(x.new_empty(()).expand(x.shape)))
        _check_calls(calls, neurons)
        for layer in tqdm(calls, "balance", unit="layer", disable=not progress, leave=False):
            currents = Distribution()
            for chunk in chunks:
                observe(chunk, [layer], lambda _, current, add=currents.add: add(current))  # type: ignore[misc]
            if current := threshold_from(currents, percentile, neurons[layer]):
                threshold = _potential_after_a_step(layer, current, calls[layer][0])
                _set_threshold(layer, threshold)
                thresholds[neurons[layer]] = threshold
    return thresholds


def _neurons(net: nn.Module) -> dict[nn.Module, str]:
    names = firing_modules(net)
    if isinstance(net, SpikingNetwork):
        for name, layer in net.named_layers().items():
            names.update({part: name for part in layer.modules() if part in names})
    return names


def _check_calls(calls: dict[nn.Module, list[Tensor]], neurons: dict[nn.Module, str]) -> None:
    if not calls:
        raise ValueError("No spiking neuron ran. Pass a spiking network; for an ANN, use dct_encode.convert.")
    for layer, name in neurons.items():
        if layer not in calls:
            report_silent(name)
        elif not _has_threshold_on_its_input(layer):
            raise ValueError(
                f"Layer '{name}' is a {type(layer).__name__}, whose potential comes from weights of its own, so no "
                "threshold follows from its input. Train it as it is, or use an integrate-and-fire neuron there."
            )
        elif len(calls[layer]) == 1 and takes_one_step(layer):
            raise ValueError(
                f"Layer '{name}' takes one step per call and ran only once. Pass a function that runs all steps, "
                "such as run=lambda images: [net(step) for step in encoder(images)]."
            )


def _has_threshold_on_its_input(layer: nn.Module) -> bool:
    has_own_weights = "LSTM" in type(layer).__name__ or hasattr(layer, "rnn")
    return not has_own_weights and any(hasattr(layer, name) for name in ("threshold", "v_threshold"))


def _potential_after_a_step(layer: Any, current: float, like: Tensor) -> float:
    """Measured on the neuron itself, from rest. In this library's own, that is the current."""
    if comes_from(layer, ("dct_encode",)) or not any(hasattr(layer, name) for name in ("v", "mem")):
        return current
    _set_threshold(layer, torch.finfo(like.dtype).max / 4)  # So that it does not fire.
    x = torch.full_like(like if takes_one_step(layer) else like[:1], current)
    try:
        for step in (x, 0 * x):  # snnTorch's `Alpha` responds a step late.
            layer(step)
            potential = float((layer.v if hasattr(layer, "v") else layer.mem).mean(dtype=widest_dtype(x)))
            if potential:
                return potential
    finally:
        reset_all(layer)
    return current


def _set_threshold(layer: Any, threshold: float) -> None:
    if isinstance(getattr(layer, "threshold", None), Tensor):
        if not layer.threshold.is_floating_point():  # snnTorch keeps `threshold=1` as an integer.
            layer.threshold = layer.threshold.float()
        layer.threshold.fill_(threshold)
    elif isinstance(layer.v_threshold, Tensor):
        layer.v_threshold.fill_(threshold)
    else:
        layer.v_threshold = threshold
