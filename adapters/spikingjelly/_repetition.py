"""Tell a batch that is repeated for each step, as SpikingJelly's tutorials pass it, from a plain one."""

from __future__ import annotations

import torch
from torch import Tensor

from dct_encode.interop import advise

SAY_IT = "Say which it is with repeated=True or repeated=False."
FRAMES = "Pass images as [N, C, H, W]; for changing frames, use dct_encode.spikegen(x, time_var_input=True)."


def is_repeated(x: Tensor, steps: int, dims: int | None, said: bool | None) -> bool:
    """Whether `x` is [T, N, ...]. Only equal entries are ever taken for steps, so any other batch may have size T."""
    if said is False or (said is None and x.ndim < 3):
        return False
    equal = x.ndim > 1 and len(x) == steps and (not x.stride(0) or torch.equal(x[1:], x[:-1]) or bool(x.isnan().any()))
    shape = f"Input of shape {list(x.shape)}"
    if said or x.ndim >= 5:
        if not equal:
            raise ValueError(f"{shape} is read as [T, N, ...] and must repeat one batch T={steps} times. {FRAMES}")
        return True
    if not equal:
        return False
    if x.ndim == 3 or dims == 1:
        if x.ndim == 3:
            advise(f"{shape} has T={steps} equal entries, and is read as a repeated [N, L], not as a batch. {SAY_IT}")
        return True
    if dims is None and steps > 1 and x.shape[1] not in (1, 3) and x.amin() != x.amax():
        raise ValueError(f"{shape} has T={steps} equal entries: repeated signals [N, C, L], or images? {SAY_IT}")
    return False
