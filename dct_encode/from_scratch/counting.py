"""The loss of an ANN that stands for a spiking network: its input and its activations are spike counts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..encoding.encoder import DCTEncoder
from ..network.readout import logits_in
from ..neuron import QCFS
from ..support.checks import advise
from ..training.precision import bfloat16_where_fast

SMOOTHING = 0.1
RATE_PENALTY = 0.1


@contextmanager
def counting_loss(ann: nn.Module, encoder: DCTEncoder, compile: bool) -> Iterator[Callable[[Tensor, Tensor], Tensor]]:
    """Each image is seen as after 1, 2, 4, ... or all of the steps, so that the network answers after any of them."""
    activations = [module for module in ann.modules() if isinstance(module, QCFS)]
    rates: list[Tensor] = []

    def note_rate(module: QCFS, inputs: tuple[Tensor], output: Tensor) -> None:
        rates.append(output.mean(dtype=torch.float32) / module.threshold)

    def score(inputs: Tensor, labels: Tensor) -> Tensor:
        rates.clear()
        with bfloat16_where_fast(inputs.device):
            logits = logits_in(ann(inputs)).float()
        return F.cross_entropy(logits, labels, label_smoothing=SMOOTHING) + RATE_PENALTY * torch.stack(rates).mean()

    scored = _compiled_if_possible(score) if compile else score

    def loss(images: Tensor, labels: Tensor) -> Tensor:
        spikes = encoder(images)
        choices = (len(spikes) - 1).bit_length() + 1
        # The batch is in random order already.
        steps = (2 ** (torch.arange(len(labels), device=images.device) % choices)).clamp(max=len(spikes))
        shares = (torch.arange(len(spikes), device=images.device)[:, None] < steps) / steps
        inputs = (spikes * shares[..., None, None, None]).sum(0).contiguous(memory_format=torch.channels_last)
        try:
            for activation in activations:
                activation.levels = steps
            return scored(inputs, labels)
        finally:
            for activation in activations:
                activation.levels = len(spikes)

    with ExitStack() as hooks:
        for activation in activations:
            hooks.enter_context(activation.register_forward_hook(note_rate))
        hooks.callback(rates.clear)  # They hold the last step's graph.
        yield loss


def _compiled_if_possible(score: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Tensor, Tensor], Tensor]:
    from torch._dynamo.exc import TorchDynamoException

    compiled = torch.compile(score, dynamic=False)

    def run(inputs: Tensor, labels: Tensor) -> Tensor:
        nonlocal compiled
        try:
            return compiled(inputs, labels)
        except TorchDynamoException as error:
            advise(f"torch.compile failed, so training goes on without it, and more slowly: {error!s:.200}")
            compiled = score
            return score(inputs, labels)

    return run
