"""What `finetune` minimises."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from ..network.module import (
    SpikingNetwork,
    encoded,
    is_phase_coded,
    iter_time_chunks,
    joined,
    nodes_of,
    read_out,
    require_network,
)
from ..network.readout import logits_in, run_head, split_head
from .evaluation import call_from_rest
from .labels import Loss, check_logits, cross_entropy, targets_for
from .teacher import Teacher

TEACHER_SHARE = 0.5
TEMPERATURE = 2


@dataclass(frozen=True)
class Objective:
    """The loss on the labels and on a teacher's answers, after the last step or each, plus a price on spikes."""

    net: Any
    loss: Loss | None
    every_step: bool
    spike_penalty: float
    teacher: Teacher | None

    def __post_init__(self) -> None:
        if isinstance(self.net, SpikingNetwork) and is_phase_coded(self.net):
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
        targets = targets_for(self.loss, labels, answers[0])
        value: Any = sum((self.loss or cross_entropy)(answer, targets) for answer in answers) / len(answers)
        if self.teacher:
            taught = self.teacher(images, targets, self.loss or cross_entropy)
            distance = sum(_distance(logits_in(answer), taught) for answer in answers) / len(answers)
            value = (1 - TEACHER_SHARE) * value + TEACHER_SHARE * distance
        return value + self.spike_penalty * rate if self.spike_penalty else value

    def _answers(self, images: Tensor) -> tuple[list[Tensor], Any]:
        """The logits to score, and the mean over the layers of the share of neurons that fire in a step."""
        if not (self.every_step or self.spike_penalty):
            return [call_from_rest(self.net, images)], 0
        parts = split_head(nodes_of(self.net))
        with encoded(self.net, images) as spikes:
            chunks = list(iter_time_chunks(self.net, parts.body, spikes, spike_rates=bool(self.spike_penalty)))
        totals = [output.cumsum(0) for output in joined(chunks)]
        scored_steps = range(1, len(spikes) + 1) if self.every_step else [len(spikes)]
        means = ([total[steps - 1] / steps for total in totals] for steps in scored_steps)
        answers = [read_out(self.net, run_head(parts, each)) for each in means]
        layers = max(1, len(chunks[0].spike_rates))
        rate = sum(sum(chunk.spike_rates) / layers * len(chunk.outputs[0]) for chunk in chunks) / len(spikes)
        return answers, rate


def _distance(logits: Tensor, taught: Tensor) -> Tensor:
    check_logits(logits)
    if taught.shape != logits.shape:
        raise ValueError(f"The teacher gives {list(taught.shape)}, but the network's logits are {list(logits.shape)}.")
    ours, theirs = ((each.float() / TEMPERATURE).log_softmax(1) for each in (logits, taught))
    return F.kl_div(ours, theirs, reduction="batchmean", log_target=True) * TEMPERATURE**2
