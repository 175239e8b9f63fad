"""Check a conversion against its ANN, before and after."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..encoding.encoder import DCTEncoder, settings_of
from ..network import SpikingNetwork
from ..network.readout import leaves
from ..support.checks import advise
from ..support.heap import trimming

MISMATCH = (
    "This encoder changes the images' size, colours or spectrum, so the ANN must be trained on "
    "encoder.ann_input(images), while convert takes the plain images. For an ANN trained on plain images, use the "
    "default encoder."
)
ONE_INPUT = (
    "A model must take one tensor. If it has several inputs, wrap it in a module that takes them joined along the "
    "channels, and splits them."
)
ACCURACY_MARGIN = 0.1
INFORMATION_RATIO = 0.97  # Small CIFAR-10 ANNs had 1.02 or more if they knew plain images, and else 0.91 or less.
LEAST_INFORMATION = 0.2  # In nats. An untrained ANN has less on any input.
STATISTICS_RATIO = 2
HELD_OUT = 128
# Errors are shares of how much the ANN's output varies between samples, so a constant output has 1.
LARGE_ERROR = 0.5  # For class logits, of which the order counts.
NOTABLE_ERROR = 0.2  # For any other output. Below this, changed answers were ties.
CHANGED_ANSWERS = 0.1
CHUNK_VALUES = 2**19
LEAST_CHECKED = 16
CHECKED_VALUES = 2**21
MAP_SAMPLE = 4099


def check_variety(images: Tensor) -> None:
    """Warn of calibration images that say nothing about the ANN."""
    if bool(images.amin() == images.amax()) or (len(images) > 1 and images[1:].equal(images[:-1])):
        advise(
            "The calibration images are blank or all the same, so the network is fitted to nothing else and cannot be "
            "checked. Pass real training images."
        )


def check_match(ann: nn.Module, encoder: DCTEncoder, images: Tensor, labels: Tensor | None) -> None:
    """Explain an ANN that does not take what the spikes stand for, or that was trained on plain images."""
    seen = encoder.ann_input(images[:2])
    changed = not torch.equal(images[:2], seen)
    try:
        output = ann(seen.clone())
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        advice = MISMATCH if changed else "Pass batches like those it was trained on."
        advice += f" {ONE_INPUT}" * (not isinstance(error, RuntimeError))
        raise ValueError(f"The ANN does not accept input of shape {list(seen.shape)} ({error}). {advice}") from error
    if not changed or not leaves(output) or not all(isinstance(each, Tensor) for each in leaves(output)):
        return
    try:
        ann(images[:2].clone())
    except (RuntimeError, ValueError):
        return
    plain = _observe(ann, map(torch.clone, images.split(16)))
    encoded = _observe(ann, map(encoder.ann_input, images.split(16)))
    if _may_be_classes(plain.output) and labels is not None and _are_class_indices(labels):
        before, after = (float((each.output.argmax(1) == labels).float().mean()) for each in (plain, encoded))
        if before > after + ACCURACY_MARGIN:
            advise(f"The ANN scores {before:.0%} on plain images but {after:.0%} on the encoder's. {MISMATCH}")
    elif plain.norm_distance is not None and encoded.norm_distance is not None:
        if encoded.norm_distance > STATISTICS_RATIO * plain.norm_distance:
            advise(f"The ANN's batch norm was fitted to plain images, and not to the encoder's. {MISMATCH}")
    elif _information(plain.output) > max(LEAST_INFORMATION, INFORMATION_RATIO * _information(encoded.output)):
        advise(f"The ANN tells plain images apart as well as the encoder's, so it may know only those. {MISMATCH}")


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
        output = torch.cat([_thinned(leaves(ann(batch))[0]) for batch in batches])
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


def check_agreement(
    ann: nn.Module,
    net: SpikingNetwork,
    images: Tensor,
    labels: Tensor | None,
    unseen: bool,
    recipe: str,
    tolerance: float,
) -> None:
    """Warn if any of the network's outputs is far from the ANN's. `labels` only tell what kind of task it is."""
    if recipe == "phase":  # It was measured as it was fitted, so this only looks for the unexpected.
        images = images[: max(LEAST_CHECKED, CHECKED_VALUES // images[0].numel())]
    chunks = images.split(max(1, min(16, CHUNK_VALUES // (images[0].numel() * net.encoder.num_steps))))
    expected = _all_outputs(ann(net.encoder.ann_input(chunk)) for chunk in trimming(chunks))
    found = _all_outputs(net(chunk) for chunk in trimming(chunks))
    for index, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        known = labels if index == 0 else None
        if _error(ours, theirs) > 2 * tolerance and (finding := _finding(ours, theirs, known, recipe)):
            subject = "The converted network" + f"'s output number {index + 1}" * (len(found) > 1)
            which = "that it was not fitted to" if unseen else "that it was fitted to"
            advise(f"{subject} {finding} {len(images)} samples {which}. {_remedy(net, images, recipe)}")
            return


def _finding(found: Tensor, expected: Tensor, labels: Tensor | None, recipe: str) -> str | None:
    """What is wrong with one output, if anything is."""
    are_classes = _may_be_classes(expected) and labels is not None and _are_class_indices(labels)
    is_regression = labels is not None and not _are_class_indices(labels)
    may_be_classes = _may_be_classes(expected) and not is_regression
    changed = int((found.argmax(1) != expected.argmax(1)).sum()) if may_be_classes else 0
    other_answers = f"picks another class than the ANN for {changed / len(found):.0%} of"
    if recipe == "paper":  # Its logits have a scale of their own, and it is meant to be trained further.
        return other_answers if changed > max(2, len(found) / 2) else None
    error = _error(found, expected)
    if changed > max(2, CHANGED_ANSWERS * len(found)) and error > NOTABLE_ERROR:
        return other_answers
    if is_regression and expected.ndim == 2:  # Its columns may be on unlike scales.
        error = max(map(_error, found.T, expected.T))
    if error <= (LARGE_ERROR if are_classes else NOTABLE_ERROR):
        return None
    same_answers = f" (as classes, {1 - changed / len(found):.0%} of the answers stay)" * may_be_classes
    return f"differs from the ANN by {error:.0%} of the output's spread{same_answers}, on"


def _error(found: Tensor, expected: Tensor) -> float:
    spread = float((expected - expected.mean(0)).norm())
    return float((found - expected).norm()) / spread if spread > 1e-5 * expected.norm() else 0


def _all_outputs(results: Iterable[Any]) -> list[Tensor]:
    rows = [[_thinned(output) for output in leaves(result)] for result in results]
    return [torch.cat(column) for column in zip(*rows, strict=True)]


def _thinned(output: Tensor) -> Tensor:
    """Of a large map, an even sample speaks for all."""
    return output if output.ndim <= 2 else output.flatten(1)[:, None, :: 1 + output[0].numel() // MAP_SAMPLE].clone()


def _may_be_classes(output: Tensor) -> bool:
    return output.ndim == 2 and output.shape[1] > 1


def _are_class_indices(labels: Tensor) -> bool:
    return labels.ndim == 1 and bool((labels == labels.long()).all())


def _remedy(net: SpikingNetwork, images: Tensor, recipe: str) -> str:
    if recipe == "paper":
        return "The paper's recipe needs dct_encode.finetune; the default recipe does not."
    if recipe == "phase":
        return "Pass a smaller tolerance, calibrate on more samples, or leave the encoder's steps to convert."
    steps = net.encoder.num_steps
    few = images[:16]
    spikes = net.encoder.replace(on_off=False, dtype=None)(few).movedim(2, 0).flatten(1)
    values = net.encoder.ann_input(few).movedim(1, 0).flatten(1)
    spans = values.amax(1) - values.amin(1)
    silent = int(((spans > 0) & (spans < values.abs().max() / 8) & ~spikes.any(1)).sum())
    if silent > len(values) / 4 and not settings_of(net.encoder).channel_gains:
        return (
            f"{silent} of the {len(values)} input channels never spike. Standardise the input, or pass "
            f'encoder=DCTEncoder({steps}, schedule="progressive").calibrate(batches, per_channel=True).'
        )
    return (
        f'Use more steps, as in encoder=DCTEncoder({2 * steps}, schedule="progressive"), calibrate on more samples, '
        'or call dct_encode.finetune. If a longer latency will do, recipe="phase" loses next to nothing.'
    )
