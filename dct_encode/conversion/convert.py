"""`convert`: a trained ANN in, a spiking network out."""

from __future__ import annotations

import re
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ..encoding.encoder import DCTEncoder, settings_of, state_batch_layout
from ..encoding.ranges import finite_peak
from ..network import SpikingNetwork
from ..network.module import NetworkConfig
from ..network.preprocessing import Preprocessing
from ..neuron.lif import RESETS, Reset
from ..support.batches import Batches, device_of, sample_images
from ..support.checks import one_of, whole_number
from ..support.inputs import upload
from ..support.modes import fitting
from ..support.modules import deep_copy, fingerprint
from ..support.precision import widen
from .agreement import HELD_OUT, check_agreement, check_match, check_variety, hold_out
from .attention import write_out_attention
from .balancing import check_percentile
from .fitting import Style
from .folding import fold, fold_input_offset, take_on_off
from .phase import DEFAULT_TOLERANCE, convert_to_phase
from .recipes import Conversion, is_quantized, needs_signed
from .tracing import Traced, trace


@fitting()
def convert(
    ann: nn.Module,
    batches: Batches,
    encoder: DCTEncoder | None = None,
    recipe: Literal["calibrated", "paper", "phase"] = "calibrated",
    *,
    percentile: float | None = None,
    anytime: bool = False,
    signed: bool | None = None,
    reset: Reset = "subtract",
    tolerance: float | None = None,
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
            The phase-coded recipe sets its schedule to "phase", and by default picks its steps too.
        recipe: "calibrated" fits each channel to the ANN and needs no fine-tuning; an ANN whose activations are all
            `QCFS` gets their neurons, and keeps its weights. "paper" gives leaky,
            delayed neurons with a percentile threshold per layer, to be fine-tuned. "phase" gives spikes that are worth
            half as much at each step. It keeps the answers of deep networks and transformers, at a longer `latency`.
        percentile: For the paper's recipe: 99.9 by default, and 100 for the maximum.
        anytime: For the calibrated recipe. By default neurons have a negative initial potential, which is most
            accurate after all steps but leaves the early ones uninformative. Set this for early exit, or
            to run the network with fewer steps than it was converted for.
        signed: For the calibrated recipe: hidden neurons may take a spike back with a -1. By default they do in
            networks with over 12 ReLUs in a row, or with other activations. They need no `anytime`.
        reset: "zero" gives neurons that start at rest and are cleared by a spike, as NIR needs. That costs
            accuracy, of which fine-tuning wins back a part.
        tolerance: For the phase-coded recipe: the error that the output may have, as a share of its spread between
            images; 0.02 by default. A larger one gives fewer spikes and less latency.
        samples: The most images to calibrate on, drawn evenly from all batches. Up to 128 others are held out.
        progress: Show a progress bar.

    Examples:
        >>> ann = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Flatten(), nn.Linear(8 * 6 * 6, 10))
        >>> images = torch.randn(64, 3, 8, 8)
        >>> convert(ann, images)(images).shape
        torch.Size([64, 10])
    """
    _check_options(recipe, percentile, anytime, signed, reset, tolerance)
    may_set_steps = encoder is None
    encoder = _own_encoder(encoder, recipe)
    ann = _own_copy(ann)
    images, labels = sample_images(batches, whole_number("samples", samples) + HELD_OUT)
    images = upload(images, device_of(ann)).to(next(ann.parameters(), images))
    labels = None if labels is None else labels.to(images.device)
    finite_peak(images)
    check_variety(images)
    state_batch_layout(encoder, images.ndim)
    if settings_of(encoder).peak is None and not settings_of(encoder).whiten:  # The ANN was trained on its gains.
        encoder.calibrate(images)
    check_match(ann, encoder, images, labels)
    # The paper's recipe fits one number a layer, and is checked as well on the images that it saw.
    images, unseen = hold_out(images, samples, always=recipe != "paper")

    traced = trace(ann, encoder.ann_input(images[torch.arange(3) % len(images)]), on_totals=recipe == "phase")
    least_steps = 1
    if recipe == "phase":
        tolerance = tolerance or DEFAULT_TOLERANCE
        nodes, encoder = convert_to_phase(traced.nodes, encoder, images, tolerance, may_set_steps, progress)
    else:
        nodes = fold(traced.nodes)
        is_exact = recipe == "calibrated" and reset == "subtract" and is_quantized(nodes)
        signed = not is_exact and needs_signed(nodes) if signed is None else signed
        anytime = anytime or is_exact
        style: Style = "zero" if reset == "zero" else "signed" if signed else "anytime" if anytime else "negative"
        conversion = Conversion(nodes, encoder.replace(on_off=False, dtype=None), images, progress)
        if recipe == "paper":
            nodes = conversion.paper(percentile or 99.9, reset)
        else:
            nodes = conversion.exact(style) if is_exact else conversion.calibrated(style)
        fold_input_offset(nodes)
        nodes = fold(nodes)
        if settings_of(encoder).on_off:
            take_on_off(nodes)
        if recipe == "calibrated" and style == "negative":
            least_steps = encoder.num_steps

    config = NetworkConfig(
        images.ndim,
        traced.log_softmax,
        least_steps,
        traced.readout,
        _class_names(ann, traced),
        traced.size._replace(shape=tuple(images.shape[1:])),
        fingerprint(ann),
        Preprocessing.of(images),
    )
    net = SpikingNetwork(encoder, nodes, *config).eval()
    checked = unseen if len(unseen) else images[:HELD_OUT]
    check_agreement(ann, net, checked, labels, bool(len(unseen)), recipe, tolerance or 0)
    return net


def _check_options(
    recipe: str, percentile: float | None, anytime: bool, signed: bool | None, reset: str, tolerance: float | None
) -> None:
    one_of("recipe", recipe, ("calibrated", "paper", "phase"))
    one_of("reset", reset, RESETS)
    if percentile is not None:
        check_percentile(percentile)
        if recipe != "paper":
            raise ValueError('percentile belongs to recipe="paper"; the other recipes fit their own thresholds.')
    if anytime and recipe != "calibrated":
        raise ValueError(f'anytime belongs to recipe="calibrated"; the neurons of "{recipe}" have no such form.')
    if signed and (recipe != "calibrated" or reset == "zero"):
        raise ValueError('signed goes only with recipe="calibrated" and reset="subtract".')
    if recipe == "phase" and (reset == "zero" or signed is False):
        raise ValueError("Phase-coded neurons are signed, and have no reset. Use the default recipe for those options.")
    if tolerance is not None and (recipe != "phase" or not 0 < tolerance < 1):
        raise ValueError(f'tolerance belongs to recipe="phase", and is a share between 0 and 1, but got {tolerance}.')


def _own_encoder(encoder: DCTEncoder | None, recipe: str) -> DCTEncoder:
    if encoder is None:
        schedule: Any = "phase" if recipe == "phase" else "progressive"
        return DCTEncoder.paper() if recipe == "paper" else DCTEncoder(16, schedule=schedule)
    if not isinstance(encoder, DCTEncoder):
        raise TypeError(
            f"encoder must be a dct_encode.DCTEncoder (an adapter's layer keeps one as .encoder), not {type(encoder)}."
        )
    settings = settings_of(encoder)
    if recipe != "phase":
        if settings.schedule == "phase":
            raise ValueError('An encoder with schedule="phase" goes only with recipe="phase".')
        return encoder.replace()
    if settings.on_off:
        raise ValueError('Phase-coded spikes are signed in every layer, so recipe="phase" does not go with on_off.')
    return encoder.replace(schedule="phase")


def _class_names(ann: nn.Module, traced: Traced) -> list[str] | None:
    """Those of a Hugging Face model. A backbone has names in its configuration too, but no logits."""
    names = getattr(getattr(ann, "config", None), "id2label", None)
    shapes = [each["shape"] for each in traced.readout["outputs"]] if traced.readout else []
    if not isinstance(names, dict) or (traced.readout and not any(len(names) in shape for shape in shapes)):
        return None
    return [str(names[index]) for index in sorted(names, key=int)]


def _own_copy(ann: nn.Module) -> nn.Module:
    if not isinstance(ann, nn.Module):
        raise TypeError(
            f"ann must be a torch.nn.Module, but got {type(ann).__name__}. Load its weights into the model."
        )
    _refuse_quantised(ann)
    ann = _unwrapped(deep_copy(_unwrapped(ann)), recurse=True).eval()
    write_out_attention(ann)
    finite = {name: each.isfinite().all() for name, each in ann.state_dict().items() if isinstance(each, Tensor)}
    if finite and not torch.stack([each.to(device_of(ann)) for each in finite.values()]).all():
        name = next(name for name, each in finite.items() if not each)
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
