"""Mixed precision, where it pays."""

from __future__ import annotations

import torch


def bfloat16_where_fast(device: torch.device) -> torch.autocast:
    """Autocast on a CPU with bfloat16 instructions. On others it is slower than float32, and GPUs are untested."""
    fast = device.type == "cpu" and any(found for name, found in torch.cpu.get_capabilities().items() if "bf16" in name)
    return torch.autocast(device.type, torch.bfloat16, enabled=fast)
