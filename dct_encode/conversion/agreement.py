"""Check a conversion against its ANN, before and after."""

from __future__ import annotations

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
MISMATCH_MARGIN = 0.1
HELD_OUT = 128
# Errors are shares of how much the ANN's output varies between samples, so a constant output has 1.
LARGE_ERROR = 0.5
NOTABLE_ERROR = 0.2  # Below this, changed answers were ties.
CHANGED_ANSWERS = 0.1
CHUNK_VALUES = 2**19


def check_match(ann: nn.Module, encoder: DCTEncoder, images: Tensor, labels: Tensor | None) -> None:
    """Explain an ANN that was not trained on what the spikes stand for."""
    plain = images[:2]
    seen = encoder.ann_input(images[:2])
    changed = not torch.equal(plain, seen)
    try:
        output = ann(seen)
    except (RuntimeError, ValueError) as error:
        advice = MISMATCH if changed else "Pass batches like those it was trained on."
        raise ValueError(f"The ANN does not accept input of shape {list(seen.shape)} ({error}). {advice}") from error
    if not changed or labels is None or not _are_classes(output):
        return
    try:
        on_plain = torch.cat([ann(chunk.clone()).argmax(1) for chunk in images.split(16)])
    except RuntimeError:
        return
    on_seen = torch.cat([ann(encoder.ann_input(chunk)).argmax(1) for chunk in images.split(16)])
    before, after = (float((guess == labels.to(guess.device)).float().mean()) for guess in (on_plain, on_seen))
    if before > after + MISMATCH_MARGIN:
        advise(f"The ANN scores {before:.0%} on plain images but {after:.0%} on the encoder's. {MISMATCH}")


def hold_out(images: Tensor, samples: int, always: bool) -> tuple[Tensor, Tensor]:
    """At most `samples` images to fit, and the others to check on. With `always`, those are a fifth of a small set."""
    count = max(len(images) - samples, min(HELD_OUT, len(images) // 5) if always and len(images) >= 20 else 0)
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0), device="cpu")
    return images[order[count:].sort().values], images[order[:count]]


def check_agreement(ann: nn.Module, net: SpikingNetwork, images: Tensor, unseen: bool, recipe: str) -> None:
    """Warn if the network's output is far from the ANN's."""
    chunks = images.split(max(1, min(16, CHUNK_VALUES // (images[0].numel() * net.encoder.num_steps))))
    # Of several outputs, the first speaks for all; of a large map, an even sample of it does.
    expected = torch.cat([_thinned(ann(net.encoder.ann_input(chunk))) for chunk in trimming(chunks)])
    found = torch.cat([_thinned(net(chunk)) for chunk in trimming(chunks)])
    classes = _are_classes(expected)
    changed = int((found.argmax(1) != expected.argmax(1)).sum()) if classes else 0
    spread = float((expected - expected.mean(0)).norm())
    error = float((found - expected).norm()) / spread if spread > 1e-5 * expected.norm() else 0
    finding = f"picks another class than the ANN for {changed / len(images):.0%} of"
    if recipe == "paper":  # Its logits have a scale of their own, and it is meant to be trained further.
        far = changed > max(2, len(images) / 2)
    elif not (far := changed > max(2, CHANGED_ANSWERS * len(images)) and error > NOTABLE_ERROR):
        far = not error <= (LARGE_ERROR if classes else NOTABLE_ERROR)
        finding = f"differs from the ANN by {error:.0%} of the output's spread, on"
    if far:
        which = "that it was not fitted to" if unseen else "that it was fitted to"
        advise(f"The converted network {finding} {len(images)} samples {which}. {_remedy(net, images, recipe)}")


def _thinned(outputs: object) -> Tensor:
    first = leaves(outputs)[0]
    return first if first.ndim <= 2 else first.flatten(1)[:, None, :: 1 + first[0].numel() // 4099].clone()


def _are_classes(output: object) -> bool:
    return isinstance(output, Tensor) and output.ndim == 2 and output.shape[1] > 1


def _remedy(net: SpikingNetwork, images: Tensor, recipe: str) -> str:
    if recipe == "paper":
        return "The paper's recipe needs dct_encode.finetune; the default recipe does not."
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
        "or call dct_encode.finetune."
    )
