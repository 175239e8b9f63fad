"""A sum whose rounding is the same in any batch, under autocast and TF32, and in the fused kernel."""

from __future__ import annotations

import math
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from .modes import is_exported

MOST_PRODUCTS = 2**28  # Beyond these, memory matters more than launches.


def sum_of_products(terms: Tensor, factors: Tensor) -> Tensor:
    """`terms[0] * factors[0] + terms[1] * factors[1] + ...`, added in that order. Both have as many axes."""
    if terms.is_cpu or is_exported():  # ONNX exporters ignore `divisor_override`.
        return reduce(torch.add, map(torch.mul, terms, factors))
    if not 0 < math.prod(map(max, terms.shape, factors.shape)) * bool(terms.numel()) < MOST_PRODUCTS:
        return reduce(torch.add, map(torch.mul, terms, factors))
    return sum_by_pooling(terms * factors)


def sum_by_pooling(terms: Tensor) -> Tensor:
    """The same order in one launch: unlike `sum`, pooling adds up a window one value after the other."""
    columns = terms.reshape(1, len(terms), -1)
    return F.avg_pool2d(columns, (len(terms), 1), divisor_override=1).view(terms.shape[1:])
