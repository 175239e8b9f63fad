"""Give a teacher the input that it was trained on."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..encoding.encoder import DCTEncoder
from ..network.module import SpikingNetwork, config_of, require_network
from ..network.readout import logits_in
from ..support.checks import advise, one_of
from ..support.modules import fingerprint

ACCURACY_MARGIN = 0.15


class Teacher:
    """Plain images -> the teacher's logits."""

    def __init__(self, model: Callable[[Tensor], Tensor], student: nn.Module, sees: str | None) -> None:
        one_of("teacher_input", sees, (None, "images", "ann_input"))
        if sees == "ann_input":
            require_network(student, 'finetune with teacher_input="ann_input"')
        self._model = model
        encoder = student.encoder if isinstance(student, SpikingNetwork) else None
        self._encoder = encoder if isinstance(encoder, DCTEncoder) else None
        self._sees_ann_input = sees == "ann_input" or (sees is None and _is_own_ann(model, student))
        self._in_doubt = sees is None and not self._sees_ann_input

    @torch.no_grad()
    def __call__(self, images: Tensor, labels: Tensor) -> Tensor:
        """The logits. The first batch's `labels` show whether another teacher wants the other input."""
        if self._encoder and self._sees_ann_input:
            return logits_in(self._model(self._encoder.ann_input(images)))
        logits = logits_in(self._model(images))
        if self._in_doubt:
            self._in_doubt = False
            self._compare(images, labels.to(images.device), logits)
        return logits

    def _compare(self, images: Tensor, labels: Tensor, logits: Tensor) -> None:
        if not self._encoder or isinstance(self._model, SpikingNetwork) or labels.shape != logits.shape[:1]:
            return
        encoded = self._encoder.ann_input(images)
        if encoded.shape != images.shape or encoded.equal(images):
            return
        plain, other = ((each.argmax(1) == labels).float().mean() for each in (logits, logits_in(self._model(encoded))))
        if other > plain + ACCURACY_MARGIN:
            advise(
                f"The teacher gets plain images and scores {plain:.0%} on the first batch, but {other:.0%} on the "
                'encoder\'s. If it was trained on those, pass teacher_input="ann_input".'
            )


def _is_own_ann(model: object, student: nn.Module) -> bool:
    if not isinstance(student, SpikingNetwork) or not isinstance(model, nn.Module) or isinstance(model, SpikingNetwork):
        return False
    known = config_of(student).ann_fingerprint
    return known is not None and known == fingerprint(model)
