"""Write out `nn.MultiheadAttention`, which is one opaque call, in operations that conversion can read."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def write_out_attention(ann: nn.Module) -> None:
    """Change the model in place. Attention with other options stays as it is, and is refused by name."""
    for module in ann.modules():
        plain = type(module) is nn.MultiheadAttention and module.bias_k is None and not module.add_zero_attn
        if plain and module.batch_first and module.in_proj_weight is not None:
            vars(module)["forward"] = partial(_attend, module)


def _attend(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    key_padding_mask: Tensor | None = None,
    need_weights: bool = True,
    attn_mask: Tensor | None = None,
    *args: Any,
    **options: Any,
) -> Any:
    mask = None
    if attn_mask is not None:
        mask = _added(attn_mask if attn_mask.ndim == 2 else attn_mask.unflatten(0, (-1, module.num_heads)))
    if key_padding_mask is not None:
        mask = _added(key_padding_mask[:, None, None]) + (0 if mask is None else mask)
    biases = [None] * 3 if module.in_proj_bias is None else module.in_proj_bias.chunk(3)
    heads = (
        F.linear(x, weight, bias).unflatten(2, (module.num_heads, module.head_dim)).transpose(1, 2)
        for x, weight, bias in zip((query, key, value), module.in_proj_weight.chunk(3), biases, strict=True)
    )
    query, key, value = heads
    mixed = (
        F.scaled_dot_product_attention(query, key, value, None if mask is None else mask.to(query.dtype))
        .transpose(1, 2)
        .flatten(2)
    )
    return F.linear(mixed, module.out_proj.weight, module.out_proj.bias), None


def _added(mask: Tensor) -> Tensor:
    """As a term of the scores. Here True forbids a place, and in `scaled_dot_product_attention` it allows one."""
    return mask if mask.is_floating_point() else torch.where(mask, -torch.inf, 0)
