"""Mixed precision, where it pays."""

from __future__ import annotations

import torch

# Older versions of torch do not say.
_CAPABILITIES: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
CPU_HAS_BFLOAT16 = any(found for name, found in _CAPABILITIES.items() if "bf16" in name)


def bfloat16_where_fast(device: torch.device) -> torch.autocast:
    """Autocast on a CPU with bfloat16 instructions. On others it is slower than float32, and GPUs are untested."""
    return torch.autocast(device.type, torch.bfloat16, enabled=device.type == "cpu" and CPU_HAS_BFLOAT16)
