"""Give a teacher the input on which it does better."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..encoding.encoder import DCTEncoder, settings_of
from ..network.module import SpikingNetwork, require_network
from ..network.readout import logits_in
from ..support.checks import one_of
from .labels import Loss

MEASURED_IMAGES = 256


class Teacher:
    """Plain images -> the teacher's logits, for those images or for the encoder's `ann_input`."""

    def __init__(self, model: Callable[[Tensor], Tensor], student: nn.Module, sees: str | None) -> None:
        one_of("teacher_input", sees, (None, "images", "ann_input"))
        if sees == "ann_input":
            require_network(student, 'finetune with teacher_input="ann_input"')
        self._model = model
        self._inputs: dict[str, Callable[[Tensor], Tensor]] = {"images": lambda images: images}
        if isinstance(student, SpikingNetwork) and isinstance(student.encoder, DCTEncoder):
            settings = settings_of(student.encoder)
            may_differ = settings.whiten or settings.ycbcr or settings.stride
            if sees == "ann_input":
                self._inputs = {"ann_input": student.encoder.ann_input}
            elif sees is None and may_differ and not isinstance(model, SpikingNetwork):
                self._inputs["ann_input"] = student.encoder.ann_input
        self._scores = dict.fromkeys(self._inputs, (0, 0.0))  # The mistakes and the loss so far.
        self._measured = 0

    @torch.no_grad()
    def __call__(self, images: Tensor, targets: Tensor, loss: Loss) -> Tensor:
        """The logits. On the first batches it tries both inputs, and takes the one that is ahead."""
        if len(self._inputs) == 1:
            (prepare,) = self._inputs.values()
            return logits_in(self._model(prepare(images)))
        answers = {}
        for name, prepare in self._inputs.items():
            try:
                answers[name] = logits = logits_in(self._model(prepare(images)))
            except (RuntimeError, ValueError, AssertionError):  # It does not take that size.
                if name == "ann_input" and not answers:
                    raise
                continue
            mistakes = int((logits.argmax(1) != targets).sum()) if targets.shape == logits.shape[:1] else 0
            earlier_mistakes, earlier_loss = self._scores[name]
            self._scores[name] = earlier_mistakes + mistakes, earlier_loss + float(loss(logits, targets))
        best = min(answers, key=self._scores.__getitem__)
        self._measured += len(images)
        if self._measured >= MEASURED_IMAGES or len(answers) == 1:
            self._inputs = {best: self._inputs[best]}
        return answers[best]
