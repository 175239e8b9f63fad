"""Tell a batch that is repeated for each step, as SpikingJelly's tutorials pass it, from a plain one."""

from __future__ import annotations

from torch import Tensor

from dct_encode.interop import DeferredValues, advise

SAY_IT = "Say which it is with repeated=True or repeated=False."
FRAMES = "Pass images as [N, C, H, W]; for changing frames, use dct_encode.spikegen(x, time_var_input=True)."


def is_repeated(x: Tensor, steps: int, dims: int | None, said: bool | None, later: DeferredValues) -> bool:
    """Whether `x` is [T, N, ...]. Only equal entries are ever taken for steps, so any other batch may have size T.

    Where the shape decides, the values can only show a mistake. An accelerator's are then read `later`.
    """
    if said is False or (said is None and x.ndim < 3):
        return False
    has_steps = x.ndim > 1 and len(x) == steps
    shape = f"Input of shape {list(x.shape)}"

    def seen(finding: Tensor) -> bool:
        findings = finding if x.is_cpu else later.add(finding, x.shape)
        return findings is not None and bool(findings.any())

    if said or x.ndim >= 5:
        if not has_steps or (x.stride(0) and seen(_differ(x))):
            raise ValueError(f"{shape} is read as [T, N, ...] and must repeat one batch T={steps} times. {FRAMES}")
        return True
    if not has_steps:
        return False
    if x.ndim == 3 or dims == 1:
        if x.stride(0) and _differ(x):
            return False
        if x.ndim == 3:
            advise(f"{shape} has T={steps} equal entries, and is read as a repeated [N, L], not as a batch. {SAY_IT}")
        return True
    if dims is None and steps > 1 and x.shape[1] not in (1, 3) and seen(~_differ(x) & (x.amin() != x.amax())):
        raise ValueError(f"{shape} has T={steps} equal entries: repeated signals [N, C, L], or images? {SAY_IT}")
    return False


def _differ(x: Tensor) -> Tensor:
    """NaN is for the encoder to report."""
    return (x[1:] != x[:-1]).any() & ~x.isnan().any()
