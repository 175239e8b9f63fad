"""What `finetune` minimises, and its teacher."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..checks import one_of
from ..encoding.encoder import DCTEncoder, settings_of
from ..network.graph import Node
from ..network.module import SpikingNetwork, config_of, is_phase_coded, map_spikes, nodes_of, read_out, require_network
from ..network.readout import last_function, logits_in, run_head, split_head
from ..network.running import answers_so_far, concatenated, time_chunks
from .evaluation import Loss, check_logits, cross_entropy, targets_for

MEASURED_IMAGES = 256
TEACHER_SHARE = 0.5
TEMPERATURE = 2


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


@dataclass(frozen=True)
class Objective:
    """The loss on the labels and on a teacher's answers, after the last step or each, plus a price on spikes."""

    net: Any
    loss: Loss | None
    every_step: bool
    spike_penalty: float
    teacher: Teacher | None

    def __post_init__(self) -> None:
        if is_phase_coded(self.net):
            raise ValueError(
                "A phase-coded network follows its ANN, and its spikes have no gradient. Tune the ANN first, which "
                'finetune can do, and then convert it; or convert with recipe="calibrated".'
            )
        if not 0 <= self.spike_penalty < math.inf:
            raise ValueError(f"spike_penalty must be at least 0, but got {self.spike_penalty}.")
        if self.every_step or self.spike_penalty:
            require_network(self.net, "finetune with every_step or spike_penalty")

    def __call__(self, images: Tensor, labels: Tensor) -> Tensor:
        """One batch's mean loss."""
        answers, rate = self._answers(images)
        # The user's own loss gets a dict whole.
        if self.loss is None or getattr(self.loss, "__module__", "").startswith("torch."):
            answers = [logits_in(answer) for answer in answers]
        if self.loss is None and self._ends_in_softmax():  # Cross-entropy would apply a second one.
            answers = [answer.clamp(min=torch.finfo(answer.dtype).tiny).log() for answer in answers]
        targets = targets_for(self.loss, labels, answers[0])
        value: Any = sum((self.loss or cross_entropy)(answer, targets) for answer in answers) / len(answers)
        if self.teacher:
            taught = self.teacher(images, targets, self.loss or cross_entropy)
            distance = sum(_distance(logits_in(answer), taught) for answer in answers) / len(answers)
            value = (1 - TEACHER_SHARE) * value + TEACHER_SHARE * distance
        return value + self.spike_penalty * rate if self.spike_penalty else value

    def _ends_in_softmax(self) -> bool:
        net = self.net
        return isinstance(net, SpikingNetwork) and last_function(config_of(net).readout, net.layers[-1]) == "softmax"

    def _answers(self, images: Tensor) -> tuple[list[Tensor], Any]:
        """The logits to score, and the mean over the layers of the share of neurons that fire in a step."""
        if not (self.every_step or self.spike_penalty):
            return [self.net(images)], 0
        parts = split_head(nodes_of(self.net))

        def run(nodes: list[Node], spikes: Tensor, checkpoint_steps: int | None) -> tuple[Sequence[Tensor], Any]:
            chunks = list(time_chunks(parts.body, spikes, checkpoint_steps, spike_rates=bool(self.spike_penalty)))
            layers = max(1, len(chunks[0].spike_rates))
            fired = sum(sum(chunk.spike_rates) / layers * len(chunk.outputs[0]) for chunk in chunks)
            return concatenated([chunk.outputs for chunk in chunks]), fired * spikes.shape[1]

        outputs, fired = zip(*map_spikes(self.net, images, run), strict=True)
        so_far = [answers_so_far(output, config_of(self.net).reduction) for output in concatenated(outputs, 1)]
        steps = len(so_far[0])
        scored = ([each[step] for each in so_far] for step in (range(steps) if self.every_step else [-1]))
        return [read_out(self.net, run_head(parts, each)) for each in scored], sum(fired) / (steps * len(images))


def _distance(logits: Tensor, taught: Tensor) -> Tensor:
    check_logits(logits)
    if taught.shape != logits.shape:
        raise ValueError(f"The teacher gives {list(taught.shape)}, but the network's logits are {list(logits.shape)}.")
    ours, theirs = ((each.float() / TEMPERATURE).log_softmax(1) for each in (logits, taught))
    return F.kl_div(ours, theirs, reduction="batchmean", log_target=True) * TEMPERATURE**2
