"""`convert`: a trained ANN in, a spiking network out."""

from __future__ import annotations

import re
from typing import Literal

import torch
from torch import Tensor, nn

from ..encoding.encoder import DCTEncoder, settings_of, state_batch_layout
from ..encoding.ranges import finite_peak
from ..network import SpikingNetwork
from ..network.module import NetworkConfig
from ..neuron.lif import RESETS, Reset
from ..support.batches import Batches, sample_images
from ..support.checks import one_of, whole_number
from ..support.modes import fitting
from ..support.modules import deep_copy, fingerprint
from ..support.precision import widen
from .agreement import HELD_OUT, check_agreement, check_match, check_variety, hold_out
from .balancing import check_percentile
from .fitting import Style
from .folding import fold, fold_input_offset, take_on_off
from .recipes import Conversion, needs_signed
from .tracing import trace


@fitting()
def convert(
    ann: nn.Module,
    batches: Batches,
    encoder: DCTEncoder | None = None,
    recipe: Literal["calibrated", "paper"] = "calibrated",
    *,
    percentile: float | None = None,
    anytime: bool = False,
    signed: bool | None = None,
    reset: Reset = "subtract",
    samples: int = 512,
    progress: bool = True,
) -> SpikingNetwork:
    """Convert a trained network to a spiking one, in eval mode. Neither `ann` nor `encoder` is changed.

    It warns if the result is far from the ANN on samples that it held out.

    Args:
        ann: A model from one tensor [N, ...] to tensors, alone or in tuples or dicts. It must not branch on values.
        batches: Training images, scaled as for the ANN: a DataLoader, a Dataset, an iterable of images
            or (images, labels) pairs, or one tensor. It is read once.
        encoder: The network gets a copy, calibrated on the images unless it already is or it whitens.
            By default `DCTEncoder(16, schedule="progressive")`, or `DCTEncoder.paper()` for the paper's.
        recipe: "calibrated" fits each channel to the ANN and needs no fine-tuning. "paper" gives leaky,
            delayed neurons with a percentile threshold per layer, to be fine-tuned.
        percentile: For the paper's recipe: 99.9 by default, and 100 for the maximum.
        anytime: For the calibrated recipe. By default neurons have a negative initial potential, which is most
            accurate after all steps but leaves the early ones uninformative. Set this for early exit, or
            to run the network with fewer steps than it was converted for.
        signed: For the calibrated recipe: hidden neurons may take a spike back with a -1. By default they do in
            networks with over 12 ReLUs in a row, or with other activations. They need no `anytime`.
        reset: "zero" gives neurons that start at rest and are cleared by a spike, as NIR needs. That costs
            accuracy, of which fine-tuning wins back a part.
        samples: The most images to calibrate on, drawn evenly from all batches. Up to 128 others are held out.
        progress: Show a progress bar.

    Examples:
        >>> ann = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Flatten(), nn.Linear(8 * 6 * 6, 10))
        >>> images = torch.randn(64, 3, 8, 8)
        >>> convert(ann, images)(images).shape
        torch.Size([64, 10])
    """
    one_of("recipe", recipe, ("calibrated", "paper"))
    if percentile is not None:
        check_percentile(percentile)
        if recipe != "paper":
            raise ValueError('percentile belongs to recipe="paper"; the default recipe fits its own thresholds.')
    if anytime and recipe == "paper":
        raise ValueError('anytime belongs to recipe="calibrated"; the paper\'s neurons always start at rest.')
    one_of("reset", reset, RESETS)
    if signed and (recipe == "paper" or reset == "zero"):
        raise ValueError('signed goes only with recipe="calibrated" and reset="subtract".')
    if encoder is None:
        encoder = DCTEncoder.paper() if recipe == "paper" else DCTEncoder(16, schedule="progressive")
    if not isinstance(encoder, DCTEncoder):
        raise TypeError(
            f"encoder must be a dct_encode.DCTEncoder (an adapter's layer keeps one as .encoder), not {type(encoder)}."
        )
    ann = _own_copy(ann)
    images, labels = sample_images(batches, whole_number("samples", samples) + HELD_OUT)
    images = images.to(next(ann.parameters(), images))
    finite_peak(images)
    check_variety(images)
    labels = None if labels is None else labels.to(images.device)
    encoder = encoder.replace()
    state_batch_layout(encoder, images.ndim)
    if settings_of(encoder).peak is None and not settings_of(encoder).whiten:  # The ANN was trained on its gains.
        encoder.calibrate(images)
    check_match(ann, encoder, images, labels)
    # The paper's recipe fits one number a layer, and is checked as well on the images that it saw.
    images, unseen = hold_out(images, samples, always=recipe != "paper")

    traced = trace(ann, encoder.ann_input(images[torch.arange(3) % len(images)]))
    conversion = Conversion(nodes := fold(traced.nodes), encoder.replace(on_off=False, dtype=None), images, progress)
    signed = needs_signed(nodes) if signed is None else signed
    style: Style = "zero" if reset == "zero" else "signed" if signed else "anytime" if anytime else "negative"
    nodes = conversion.paper(percentile or 99.9, reset) if recipe == "paper" else conversion.calibrated(style)
    fold_input_offset(nodes)
    nodes = fold(nodes)
    if settings_of(encoder).on_off:
        take_on_off(nodes)
    least_steps = encoder.num_steps if recipe != "paper" and style == "negative" else 1
    size = traced.size._replace(shape=tuple(images.shape[1:]))
    config = NetworkConfig(images.ndim, traced.log_softmax, least_steps, traced.readout, None, size, fingerprint(ann))
    net = SpikingNetwork(encoder, nodes, *config).eval()
    check_agreement(ann, net, unseen if len(unseen) else images[:HELD_OUT], labels, bool(len(unseen)), recipe)
    return net


def _own_copy(ann: nn.Module) -> nn.Module:
    if not isinstance(ann, nn.Module):
        raise TypeError(
            f"ann must be a torch.nn.Module, but got {type(ann).__name__}. Load its weights into the model."
        )
    _refuse_quantised(ann)
    ann = _unwrapped(deep_copy(_unwrapped(ann)), recurse=True).eval()
    for name, tensor in ann.state_dict().items():
        if isinstance(tensor, Tensor) and not tensor.isfinite().all():
            raise ValueError(f"The ANN's '{name}' holds NaN or infinity. Its training diverged; train it again.")
    return ann.to(widen(next(ann.parameters(), torch.empty(0))).dtype)


def _refuse_quantised(ann: nn.Module) -> None:
    for name, module in ann.named_modules():
        home = type(module).__module__
        marks_only = type(module).__name__ in ("QuantStub", "DeQuantStub", "QuantWrapper", "FloatFunctional")
        if home.startswith(("torch.ao.", "torchao.")) and re.search("quant|qat", home) and not marks_only:
            raise ValueError(
                f"The model is quantised, or prepared for that: '{name}' is a {type(module).__name__} from {home}. "
                "Spikes do the rounding here, so convert the float model, with the trained weights loaded into it."
            )


def _unwrapped(module: nn.Module, recurse: bool = False) -> nn.Module:
    while isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel) or hasattr(module, "_orig_mod"):
        module = next(module.children())
    if recurse:
        for name, child in list(module.named_children()):
            setattr(module, name, _unwrapped(child, recurse))
    return module
