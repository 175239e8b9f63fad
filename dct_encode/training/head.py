"""Fit a network's last layer alone, on features from one pass over the data."""

from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor, nn

from ..network.graph import Node
from ..network.module import SpikingNetwork, config_of, map_spikes, read_out
from ..network.readout import logits_in
from ..network.running import time_chunks
from ..torch_utils.internals import calibrating
from ..torch_utils.modules import mode
from .evaluation import Loss, cross_entropy, targets_for

PENALTIES = (1, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5)  # On the squared weights of standardised features.
FOLDS = 5
ENOUGH_HELD_OUT = 2000
ITERATIONS = 60

Score = Callable[[Tensor, Tensor], Tensor]


@calibrating()
def fit_head(net: SpikingNetwork, batches: Iterable[tuple[Tensor, Tensor]], loss: Loss | None) -> float:
    """Set the last layer by L-BFGS, with the weight penalty that cross-validation likes best. Returns the loss."""
    head = net.layers[-1]
    if type(head) is not nn.Linear:
        raise ValueError(
            f"head_only needs a network that ends in nn.Linear, but this one ends in {type(head).__name__}. Freeze "
            "the other layers with requires_grad_(False), and leave out head_only."
        )

    def score(logits: Tensor, targets: Tensor) -> Tensor:
        return (loss or cross_entropy)(logits_in(read_out(net, [logits])), targets)

    features_of = partial(_features, config_of(net).reduction)
    with mode(net, training=False):
        parts = [(torch.cat(map_spikes(net, images, features_of)), labels) for images, labels in batches]
    features, labels = (torch.cat(column) for column in zip(*parts, strict=True))
    targets = targets_for(loss, labels, features.new_zeros(len(features), head.out_features))
    mean = features.mean(0) * (head.bias is not None)
    deviation = (features - mean).square().mean(0).sqrt()
    # The floor keeps a neuron that hardly ever fired from getting a huge weight.
    scale = 1 / deviation.clamp(min=0.25 * deviation.mean() + 1e-12)
    features = (features - mean) * scale

    layer = _blank(head, features)
    for penalty in _penalties_down_to_best(head, features, targets, score):
        _minimise(layer, features, targets, score, penalty)
    value = float(score(layer(features), targets))
    if not all(each.isfinite().all() for each in (torch.tensor(value), *layer.parameters())):
        raise ValueError("The loss is not finite, so the last layer was left as it was. Check the targets.")
    head.weight.copy_(layer.weight * scale)
    if head.bias is not None:
        head.bias.copy_(layer.bias - (layer.weight * scale) @ mean)
    return value


def _features(reduction: str, nodes: list[Node], spikes: Tensor, checkpoint_steps: int | None) -> Tensor:
    """The last layer's input, combined over the steps as the logits are. That layer is linear, so the order is free."""
    steps = torch.cat([chunk.outputs[0] for chunk in time_chunks(nodes[:-1], spikes, checkpoint_steps)]).float()
    return steps[-1] if reduction == "last" else steps.mean(0)


def _penalties_down_to_best(head: nn.Linear, features: Tensor, targets: Tensor, score: Score) -> tuple[float, ...]:
    """Each solution starts from the one before, which is far faster than from nothing."""
    order = torch.randperm(len(features), generator=torch.Generator().manual_seed(0), device="cpu")
    folds = [fold for fold in order.to(features.device).tensor_split(FOLDS) if len(fold)]
    if len(folds) < 2:
        return PENALTIES[:3]
    used = min(len(folds), -(-ENOUGH_HELD_OUT // len(folds[0])))
    layers = [_blank(head, features) for _ in range(used)]
    least = float("inf")
    for count, penalty in enumerate(PENALTIES):
        error = 0.0
        for index, layer in enumerate(layers):
            others = torch.cat(folds[:index] + folds[index + 1 :])
            _minimise(layer, features[others], targets[others], score, penalty)
            error += float(score(layer(features[folds[index]]), targets[folds[index]]))
        if error > least:
            return PENALTIES[:count]
        least = error
    return PENALTIES


def _blank(head: nn.Linear, features: Tensor) -> nn.Linear:
    layer = nn.Linear(head.in_features, head.out_features, head.bias is not None, device="meta")
    layer.to_empty(device=features.device)
    for parameter in layer.parameters():
        parameter.zero_()
    return layer


def _minimise(layer: nn.Linear, features: Tensor, targets: Tensor, score: Score, penalty: float) -> None:
    optimizer = torch.optim.LBFGS(
        layer.parameters(), max_iter=ITERATIONS, history_size=10, line_search_fn="strong_wolfe"
    )

    def objective() -> Tensor:
        optimizer.zero_grad()
        value = score(layer(features), targets) + penalty / 2 * layer.weight.square().sum()
        value.backward()
        return value.detach()

    optimizer.step(objective)
