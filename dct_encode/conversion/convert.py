"""`convert`: a trained ANN in, a spiking network out."""

import re
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from ..checks import checked_int, one_of
from ..data.batches import Batches, require_variety, sample_images
from ..data.preprocessing import Preprocessing
from ..encoding.base import Encoder
from ..encoding.encoder import DCTEncoder, change_settings, settings_of
from ..encoding.pipeline import check_samples
from ..encoding.ranges import within_range
from ..encoding.settings import USUAL_STEPS
from ..encoding.units import deferred_checks, finite_peak
from ..network import graph
from ..network.config import NetworkConfig
from ..network.graph import Node
from ..network.module import SpikingNetwork, output_count, reader_for
from ..neuron.lif import RESETS, Reset
from ..torch_utils.internals import calibrating, is_compiled
from ..torch_utils.modules import deep_copy, require_finite
from ..torch_utils.tensors import widen
from .agreement import (
    HELD_OUT,
    check_agreement,
    check_input,
    check_match,
    compare,
    hold_out,
    keeps_answers,
    largest_error,
)
from .balancing import check_percentile
from .fitting import Style
from .folding import fold, fold_input_offset, take_on_off
from .phase_recipe import DEFAULT_TOLERANCE, convert_to_phase
from .rate_recipes import Conversion, is_quantized, needs_signed
from .recorder import write_out_attention
from .tracing import Traced, has_qcfs, needing_totals, trace

MAX_STEPS = 256
MAX_WORK = 2**31  # Activations times samples times steps, which take a CPU a few minutes to convert.
ENOUGH_SAMPLES = 300  # Fewer cannot show that only one answer in a hundred changes.
LEAST_GAIN = 0.9  # Twice the steps must leave at most this share of the error.


class _RateOptions(NamedTuple):
    """Those that only rate coding has."""

    percentile: float | None = None
    anytime: bool = False
    signed: bool | None = None
    reset: Reset = "subtract"


@calibrating()
def convert(
    ann: nn.Module,
    batches: Batches,
    encoder: DCTEncoder | None = None,
    recipe: Literal["auto", "calibrated", "paper", "phase"] = "auto",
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

    It compares the result with the ANN on samples that it held out. `net.agreement` has the figures, and it warns if
    the two are far apart.

    Args:
        ann: A model from one tensor [N, ...] to tensors, alone or in tuples or dicts. It must not branch on values.
        batches: Training images, scaled as for the ANN: a DataLoader, a Dataset, an iterable of images
            or (images, labels) pairs, or one tensor. It is read once. A folder's pictures are read as [0, 1].
        encoder: The network gets a copy, calibrated on the images unless it already is or it whitens.
            By default `DCTEncoder(16)`, whose steps are doubled, up to 256, until the network keeps 99% of the ANN's
            answers. A large network keeps 16. The paper's recipe has `DCTEncoder.paper()`.
            The phase-coded recipe sets its schedule to "phase", and by default picks its steps too.
        recipe: "auto" is "calibrated" with an encoder or an option that only rate coding has, and for networks of
            `QCFS` or of up to 12 ReLUs in a row. Otherwise it is "phase".
            "calibrated" fits each channel to the ANN and needs no fine-tuning; an ANN whose activations are all
            `QCFS` gets their neurons, and keeps its weights. "paper" gives leaky,
            delayed neurons with a percentile threshold per layer, to be fine-tuned. "phase" gives spikes that halve in
            weight at each step. It keeps the answers of deep networks and transformers, at a longer `latency`.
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
    options = _RateOptions(percentile, anytime, signed, reset)
    if recipe == "auto" and tolerance is not None:
        recipe = "phase"
    elif recipe == "auto" and (encoder is not None or options != _RateOptions()):
        recipe = "calibrated"
    _check_options(recipe, options, tolerance)
    may_set_steps = encoder is None
    encoder = _own_encoder(encoder, recipe)

    # 1. Draw the calibration images, and see that the ANN was made for them.
    ann = own_copy(ann)
    images, labels = sample_images(batches, reader_for(ann), checked_int("samples", samples) + HELD_OUT)
    images = images.to(next(ann.parameters(), images))
    finite_peak(images)
    require_variety(images)
    preprocessing = Preprocessing.of(images)
    encoder.set_batch_axes(images.ndim)
    images = _calibrate_and_clip(encoder, images)
    traced = _traced(ann, encoder, images, recipe)
    check_match(ann, encoder, images, labels)
    if recipe == "auto":
        recipe = "calibrated" if _suits_rate_coding(traced.nodes) else "phase"

    # 2. Put neurons in. The paper's recipe fits one number a layer, and is checked as well on the images that it saw.
    images, unseen = hold_out(images, samples, always=recipe != "paper")

    def rate_coded(encoder: DCTEncoder) -> SpikingNetwork:
        nodes, min_steps = _rate_coded(traced.nodes, encoder, images, recipe, options, progress)
        return _assembled(traced, encoder, nodes, min_steps, preprocessing)

    with deferred_checks():  # The units were checked on all samples, and a few alone could mislead.
        if recipe == "phase":
            tolerance = tolerance or DEFAULT_TOLERANCE
            encoder = encoder.replace(schedule="phase")
            nodes, encoder = convert_to_phase(traced.nodes, encoder, images, tolerance, may_set_steps, progress)
            net = _assembled(traced, encoder, nodes, 1, preprocessing)
        elif may_set_steps and recipe == "calibrated":
            samples_seen = torch.cat([unseen, images])
            net = _with_enough_steps(rate_coded, encoder, ann, traced.nodes, samples_seen, labels is not None)
        else:
            net = rate_coded(encoder)

        # 3. Compare it with the ANN.
        checked = unseen if len(unseen) else images[:HELD_OUT]
        net.agreement = check_agreement(ann, net, checked, labels is not None, recipe, tolerance or 0)
    net.classes = _class_names(ann, net)
    return net


def _calibrate_and_clip(encoder: DCTEncoder, images: Tensor) -> Tensor:
    """The images within the encoder's range, since no layer should be fitted to what the spikes cannot carry."""
    # The ANN was trained on a whitening encoder's gains, so those must stay.
    needs_calibration = settings_of(encoder).peak is None and not settings_of(encoder).whiten
    if needs_calibration:
        encoder.calibrate(images)
    clipped = within_range(images, settings_of(encoder))
    # Outliers that calibration has just left out say nothing about the units.
    check_samples(clipped if needs_calibration else images, settings_of(encoder))
    return clipped


def _with_enough_steps(
    convert_for: Callable[[DCTEncoder], SpikingNetwork],
    encoder: DCTEncoder,
    ann: nn.Module,
    nodes: list[Node],
    images: Tensor,
    has_classes: bool,
) -> SpikingNetwork:
    """Double the encoder's steps until the network keeps the ANN's answers, or more steps no longer help."""
    activations = sum(shape[1:].numel() for shape in graph.shapes_in(nodes, images[None]).values())
    most_steps = min(MAX_STEPS, MAX_WORK // (activations * len(images)))
    margin = 2 if len(images) < ENOUGH_SAMPLES else 1

    best = convert_for(encoder)
    if 2 * best.latency <= most_steps:
        outputs = compare(ann, best, images, margin)
        while not keeps_answers(outputs, has_classes) and 2 * best.latency <= most_steps:
            longer = convert_for(encoder.replace(num_steps=2 * best.latency))
            longer_outputs = compare(ann, longer, images, margin)
            has_improved = largest_error(longer_outputs) <= LEAST_GAIN * largest_error(outputs)
            if not (has_improved or keeps_answers(longer_outputs, has_classes)):
                break
            best = longer
            outputs = longer_outputs
    change_settings(best.encoder, has_chosen_steps=True)
    return best


@calibrating()
def convert_trained_on_spikes(
    ann: nn.Module, images: Tensor, encoder: DCTEncoder, preprocessing: Preprocessing
) -> SpikingNetwork:
    """For an ANN that learned on spike counts. It is not meant for analog input, so nothing is compared on that."""
    encoder = encoder.replace()
    traced = _traced(own_copy(ann), encoder, images, "calibrated")
    nodes, min_steps = _rate_coded(traced.nodes, encoder, images, "calibrated", _RateOptions(), progress=False)
    return _assembled(traced, encoder, nodes, min_steps, preprocessing)


def _traced(ann: nn.Module, encoder: DCTEncoder, images: Tensor, recipe: str) -> Traced:
    check_input(ann, encoder, images)
    return trace(ann, encoder.ann_input(images[torch.arange(3) % len(images)]), recipe)


def _suits_rate_coding(nodes: list[Node]) -> bool:
    return has_qcfs(nodes) or not (needing_totals(nodes) or needs_signed(nodes))


def _rate_coded(
    ann: list[Node], encoder: DCTEncoder, images: Tensor, recipe: str, options: _RateOptions, progress: bool
) -> tuple[list[Node], int]:
    """The spiking nodes, and the fewest steps that they may run for."""
    nodes = fold(ann)
    is_exact = recipe == "calibrated" and options.reset == "subtract" and is_quantized(nodes)
    signed = not is_exact and needs_signed(nodes) if options.signed is None else options.signed
    anytime = options.anytime or is_exact
    style: Style = "zero" if options.reset == "zero" else "signed" if signed else "anytime" if anytime else "negative"
    conversion = Conversion(nodes, encoder.replace(on_off=False, dtype=None), images, progress)
    if recipe == "paper":
        nodes = conversion.paper(options.percentile or 99.9, options.reset)
    else:
        nodes = conversion.exact(style) if is_exact else conversion.calibrated(style)
    fold_input_offset(nodes)
    nodes = fold(nodes)
    if settings_of(encoder).on_off:
        take_on_off(nodes)
    waits = recipe == "calibrated" and style == "negative" and any(node.fires for node in nodes)
    return nodes, encoder.num_steps if waits else 1


def _assembled(
    traced: Traced, encoder: DCTEncoder, nodes: list[Node], min_steps: int, preprocessing: Preprocessing
) -> SpikingNetwork:
    config = NetworkConfig(
        image_ndim=len(preprocessing.shape) + 1,
        min_steps=min_steps,
        readout=traced.readout,
        input_size=traced.size._replace(shape=preprocessing.shape),
        preprocessing=preprocessing,
    )
    return SpikingNetwork(encoder, nodes, *config).eval()


def _check_options(recipe: str, options: _RateOptions, tolerance: float | None) -> None:
    one_of("recipe", recipe, ("auto", "calibrated", "paper", "phase"))
    one_of("reset", options.reset, RESETS)
    if options.percentile is not None:
        check_percentile(options.percentile)
        if recipe != "paper":
            raise ValueError('percentile belongs to recipe="paper"; the other recipes fit their own thresholds.')
    if options.anytime and recipe != "calibrated":
        raise ValueError(f'anytime belongs to recipe="calibrated"; the neurons of "{recipe}" have no such form.')
    if options.signed and (recipe != "calibrated" or options.reset == "zero"):
        raise ValueError('signed goes only with recipe="calibrated" and reset="subtract". Leave it out.')
    if recipe == "phase" and (options.reset == "zero" or options.signed is False):
        raise ValueError(
            'Phase-coded neurons are signed, and have no reset. Use recipe="calibrated" for those options.'
        )
    if tolerance is not None and (recipe != "phase" or not 0 < tolerance < 1):
        raise ValueError(f'tolerance belongs to recipe="phase", and is a share between 0 and 1, but got {tolerance}.')


def _own_encoder(encoder: DCTEncoder | None, recipe: str) -> DCTEncoder:
    if encoder is None:
        # With its schedule stated, it keeps that whichever state dict is loaded.
        return DCTEncoder.paper() if recipe == "paper" else DCTEncoder(USUAL_STEPS, schedule="progressive")
    if isinstance(encoder, Encoder) and not isinstance(encoder, DCTEncoder):
        raise TypeError(
            f"convert fits neurons to the spike rates of a still input, which a {type(encoder).__name__} does not "
            "give. Pass a DCTEncoder, or train a spiking module on this encoder and import it with from_native."
        )
    if not isinstance(encoder, DCTEncoder):
        raise TypeError(
            f"encoder must be a dct_encode.DCTEncoder (an adapter's layer keeps one as .encoder), not {type(encoder)}."
        )
    encoder = encoder.replace()
    encoder.set_preprocessing(None)  # It may be another network's.
    settings = settings_of(encoder)
    if recipe != "phase":
        if settings.schedule == "phase":
            raise ValueError('An encoder with schedule="phase" goes only with recipe="phase". Leave out the schedule.')
        return encoder
    if settings.on_off:
        raise ValueError('The spikes of recipe="phase" are signed in every layer. Leave out on_off.')
    return encoder.replace(schedule="phase")


def _class_names(ann: nn.Module, net: SpikingNetwork) -> list[str] | None:
    """Those of a Hugging Face model. A backbone has names in its configuration too, but no logits."""
    names = getattr(getattr(ann, "config", None), "id2label", None)
    if not isinstance(names, dict) or len(names) != output_count(net):
        return None
    return [str(names[index]) for index in sorted(names, key=int)]


def own_copy(ann: nn.Module) -> nn.Module:
    """Unwrapped, in eval mode and in at least float32."""
    if not isinstance(ann, nn.Module):
        raise TypeError(
            f"ann must be a torch.nn.Module, but got {type(ann).__name__}. Load its weights into the model."
        )
    _refuse_quantised(ann)
    ann = _unwrapped(deep_copy(_unwrapped(ann)), recurse=True).eval()
    write_out_attention(ann)
    require_finite(ann)
    return ann.to(widen(next(ann.parameters(), torch.empty(0))).dtype)


def _refuse_quantised(ann: nn.Module) -> None:
    for name, module in ann.named_modules():
        home = type(module).__module__
        marks_only = type(module).__name__ in ("QuantStub", "DeQuantStub", "QuantWrapper", "FloatFunctional")
        if home.startswith(("torch.ao.", "torchao.")) and re.search("quant|qat", home) and not marks_only:
            raise ValueError(
                f"The model is quantised, or prepared for that: '{name}' is a {type(module).__name__} from {home}. "
                "Spikes do the rounding here, so pass the float model, with the trained weights loaded into it."
            )


def _unwrapped(module: nn.Module, recurse: bool = False) -> nn.Module:
    while isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel) or is_compiled(module):
        module = next(module.children())
    if recurse:
        for name, child in list(module.named_children()):
            setattr(module, name, _unwrapped(child, recurse))
    return module
