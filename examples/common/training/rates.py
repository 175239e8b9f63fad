"""Learning rates."""

from __future__ import annotations

import torch
from torch import nn
from torch.optim import Optimizer

WARM_UP_EPOCHS = 0.1


def falling(epoch: float, epochs: int, first: float = 1, last: float = 0) -> float:
    """A factor that warms up, and falls in a line from `first` to `last`."""
    return min(1, 0.05 + epoch / WARM_UP_EPOCHS) * (first + (last - first) * epoch / epochs)


def relative_adam(model: nn.Module, share: float) -> Optimizer:
    """Adam, with each layer's rate a share of its typical weight. Folding a norm leaves layers on unlike scales."""
    groups = [{"params": [weight], "lr": share * float(weight.detach().std())} for weight in model.parameters()]
    return torch.optim.Adam(groups, fused=True)
