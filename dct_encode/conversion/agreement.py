"""Check a conversion against its ANN, before and after."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..checks import warn
from ..data.statistics import SIGNIFICANT_Z, lead
from ..encoding.encoder import DCTEncoder
from ..network.module import Agreement, SpikingNetwork
from ..torch_utils.modules import tensors_in

MISMATCH = (
    "This encoder changes the images' size, colours or spectrum, so the ANN must be trained on "
    "encoder.ann_input(images), while convert takes the plain images. For an ANN trained on plain images, use the "
    "default encoder."
)
PASS_LABELS = "If it was trained on the encoder's, pass labels with the images, so that its accuracy decides."
ONE_INPUT = (
    "A model must take one tensor. If it has several inputs, wrap it in a module that takes them joined along the "
    "channels, and splits them."
)
REMEDIES = {
    "paper": "The paper's recipe needs dct_encode.finetune; the others do not.",
    "phase": "Pass a smaller tolerance, calibrate on more samples, or leave the encoder's steps to convert.",
    "calibrated": (
        "Give the encoder more steps, calibrate on more samples, or call dct_encode.finetune. If a longer latency "
        'will do, recipe="phase" loses next to nothing.'
    ),
}
MIN_INFORMATION = 0.2  # In nats. An untrained ANN has less on any input.
HELD_OUT = 128
NOTABLE_ERROR = 0.2  # As a share of how much the ANN's output varies between samples, so a constant output has 1.
CHANGED_ANSWERS = 0.1
KEPT_ANSWERS = 0.99
KEPT_ERROR = 0.1
CHUNK_IMAGES = 64
CHUNK_VALUES = 2**19
MIN_CHECKED = 16
CHECKED_VALUES = 2**21
MAP_SAMPLE = 4099


def check_input(ann: nn.Module, encoder: DCTEncoder, images: Tensor) -> None:
    """Explain an ANN that does not take what the spikes stand for."""
    seen = encoder.ann_input(images[:2])
    try:
        ann(seen.clone())
    except (RuntimeError, ValueError, TypeError, IndexError, AssertionError) as error:
        advice = "Pass batches like those it was trained on." if torch.equal(images[:2], seen) else MISMATCH
        advice += f" {ONE_INPUT}" * isinstance(error, TypeError | ValueError | IndexError)
        raise ValueError(f"The ANN does not accept input of shape {list(seen.shape)} ({error}). {advice}") from error


def check_match(ann: nn.Module, encoder: DCTEncoder, images: Tensor, labels: Tensor | None) -> None:
    """Refuse an ANN that does better on plain images than on what the spikes stand for."""
    if torch.equal(images[:2], encoder.ann_input(images[:2])):
        return
    try:
        plain = _observe(ann, map(torch.clone, images.split(16)))
    except (RuntimeError, ValueError, AssertionError):  # So it was not trained on them.
        return
    encoded = _observe(ann, map(encoder.ann_input, images.split(16)))
    if _may_be_classes(plain.output) and labels is not None:
        before, after = (each.output.argmax(1) == labels for each in (plain, encoded))
        if lead(before, after) > SIGNIFICANT_Z:
            scores = f"{before.float().mean():.0%} on plain images but {after.float().mean():.0%} on the encoder's"
            raise ValueError(f"The ANN scores {scores}. {MISMATCH}")
    elif _may_be_classes(plain.output) and _changed_answers(encoded.output, plain.output) <= CHANGED_ANSWERS:
        return
    elif plain.norm_distance is not None and encoded.norm_distance is not None:
        if encoded.norm_distance > 2 * plain.norm_distance:
            raise ValueError(f"The ANN's batch norm was fitted to plain images. {MISMATCH} {PASS_LABELS}")
    elif _information(plain.output) > max(MIN_INFORMATION, _information(encoded.output)):
        raise ValueError(f"The ANN tells plain images apart better than the encoder's. {MISMATCH} {PASS_LABELS}")


class _Observed(NamedTuple):
    output: Tensor  # The first, thinned.
    norm_distance: float | None  # Between the input of the first batch norm and its running statistics.


def _observe(ann: nn.Module, batches: Iterable[Tensor]) -> _Observed:
    norm = next((each for each in ann.modules() if getattr(each, "running_var", None) is not None), None)
    moments = []

    def note(module: nn.Module, inputs: tuple[Tensor]) -> None:
        channels = inputs[0].movedim(1, 0).flatten(1)
        moments.append(torch.stack([channels.mean(1), channels.square().mean(1)]))

    with norm.register_forward_pre_hook(note) if norm else nullcontext():
        output = torch.cat([_thinned(tensors_in(ann(batch))[0]) for batch in batches])
    if not (norm and moments and getattr(norm, "num_batches_tracked", None)):
        return _Observed(output, None)
    mean, square = torch.stack(moments).mean(0)
    fitted_variance = norm.get_buffer("running_var") + 1e-5
    shift = (mean - norm.get_buffer("running_mean")).abs() / fitted_variance.sqrt()
    stretch = ((square - mean.square() + 1e-5).abs() / fitted_variance).log().abs()
    return _Observed(output, float((shift + stretch).mean()))


def _information(logits: Tensor) -> float:
    """The mutual information of image and answer: high where the answers are sure, and differ between images."""
    if not _may_be_classes(logits):
        return 0
    probabilities = (
        logits if bool((logits >= 0).all() and (logits.sum(1) - 1).abs().max() < 1e-3) else logits.softmax(1)
    )
    return float(torch.special.entr(probabilities.mean(0)).sum() - torch.special.entr(probabilities).sum(1).mean())


def hold_out(images: Tensor, samples: int, always: bool) -> tuple[Tensor, Tensor]:
    """At most `samples` images to fit, and the others to check on. With `always`, those are a fifth of a small set."""
    count = max(len(images) - samples, min(HELD_OUT, len(images) // 5) if always and len(images) >= 20 else 0)
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0), device="cpu")
    return images[order[count:].sort().values], images[order[:count]]


def compare(ann: nn.Module, net: SpikingNetwork, images: Tensor, margin: float = 1) -> list[Agreement]:
    """One for each of the network's outputs. An answer counts as the same if it survives `margin` times its error."""
    chunks = images.split(max(1, min(CHUNK_IMAGES, CHUNK_VALUES // (images[0].numel() * net.encoder.num_steps))))
    expected = _all_outputs(ann(net.encoder.ann_input(chunk)) for chunk in chunks)
    found = _all_outputs(net(chunk) for chunk in chunks)
    outputs = []
    for ours, theirs in zip(found, expected, strict=True):
        exaggerated = ours + (margin - 1) * (ours - theirs)
        same_answers = 1 - _changed_answers(exaggerated, theirs) if _may_be_classes(theirs) else None
        outputs.append(Agreement(same_answers, _error(ours, theirs), len(images)))
    return outputs


def largest_error(outputs: list[Agreement]) -> float:
    """That of the output that is farthest from the ANN's."""
    return max(output.error for output in outputs)


def keeps_answers(outputs: list[Agreement], has_classes: bool) -> bool:
    """Whether more steps would gain next to nothing. With `has_classes`, the first output is known to be logits."""

    def is_kept(output: Agreement, is_logits: bool) -> bool:
        if output.same_answers is None:
            return output.error <= KEPT_ERROR
        return output.same_answers >= KEPT_ANSWERS and (is_logits or output.error <= NOTABLE_ERROR)

    return all(is_kept(output, has_classes and index == 0) for index, output in enumerate(outputs))


def check_agreement(
    ann: nn.Module, net: SpikingNetwork, images: Tensor, has_classes: bool, recipe: str, tolerance: float
) -> Agreement:
    """Measure it, and report any output that is far from the ANN's."""
    if recipe == "phase":  # It was measured as it was fitted, so this only looks for the unexpected.
        images = images[: max(MIN_CHECKED, CHECKED_VALUES // images[0].numel())]
    outputs = compare(ann, net, images)
    for index, (same_answers, error, _) in enumerate(outputs):
        changed = None if same_answers is None else 1 - same_answers
        is_far = error > max(NOTABLE_ERROR, 2 * tolerance)
        if recipe == "paper":  # Its logits have a scale of their own, and it is meant to be trained further.
            is_far = changed is not None and changed > 0.5
        elif has_classes and index == 0 and changed is not None:
            is_far = is_far and changed > CHANGED_ANSWERS
        if is_far:
            subject = "The converted network" + f"'s output number {index + 1}" * (len(outputs) > 1)
            answers = "" if changed is None else f", and picks another class for {changed:.0%} of them"
            warn(
                f"{subject} differs from the ANN by {error:.0%} of the output's spread on {len(images)} samples"
                f"{answers}. {REMEDIES[recipe]}"
            )
            break
    return outputs[0]._replace(error=largest_error(outputs))


def _changed_answers(found: Tensor, expected: Tensor) -> float:
    return float((found.argmax(1) != expected.argmax(1)).float().mean())


def _error(found: Tensor, expected: Tensor) -> float:
    spread = float((expected - expected.mean(0)).norm())
    return float((found - expected).norm()) / spread if spread > 1e-5 * expected.norm() else 0


def _all_outputs(results: Iterable[Any]) -> list[Tensor]:
    rows = [[_thinned(output) for output in tensors_in(result)] for result in results]
    return [torch.cat(column) for column in zip(*rows, strict=True)]


def _thinned(output: Tensor) -> Tensor:
    """Of a large map, an even sample speaks for all."""
    return output if output.ndim <= 2 else output.flatten(1)[:, None, :: 1 + output[0].numel() // MAP_SAMPLE].clone()


def _may_be_classes(output: Tensor) -> bool:
    return output.ndim == 2 and output.shape[1] > 1
