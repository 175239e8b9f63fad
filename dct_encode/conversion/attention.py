"""Write out `nn.MultiheadAttention`, which is one opaque call, in operations that conversion can read."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn


def write_out_attention(ann: nn.Module) -> None:
    """Change the model in place. Attention with other options stays as it is, and is refused by name."""
    for module in ann.modules():
        plain = type(module) is nn.MultiheadAttention and module.bias_k is None and not module.add_zero_attn
        if plain and module.batch_first and module.in_proj_weight is not None:
            vars(module)["forward"] = partial(_attend, module)


def _attend(module: Any, query: Tensor, key: Tensor, value: Tensor, *args: Any, **options: Any) -> Any:
    if args or options.get("attn_mask") is not None or options.get("key_padding_mask") is not None:
        return nn.MultiheadAttention.forward(module, query, key, value, *args, **options)
    biases = [None] * 3 if module.in_proj_bias is None else module.in_proj_bias.chunk(3)
    heads = (
        F.linear(x, weight, bias).unflatten(2, (module.num_heads, module.head_dim)).transpose(1, 2)
        for x, weight, bias in zip((query, key, value), module.in_proj_weight.chunk(3), biases, strict=True)
    )
    mixed = F.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2)
    return F.linear(mixed, module.out_proj.weight, module.out_proj.bias), None
