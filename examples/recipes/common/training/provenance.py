"""What a record says about the run that made it."""

from __future__ import annotations

import os
import platform
import re
import shlex
import subprocess
import sys
from pathlib import Path

import torch


def provenance() -> dict[str, str]:
    """The command, the commit and the hardware."""
    launcher = ["torchrun", "--nproc-per-node", ranks] if (ranks := os.environ.get("LOCAL_WORLD_SIZE")) else ["python"]
    return {"command": shlex.join([*launcher, *sys.argv]), "commit": _commit(), "hardware": _hardware()}


def _commit() -> str:
    describe = ["git", "describe", "--always", "--dirty"]
    try:
        return subprocess.check_output(describe, cwd=Path(__file__).parent, text=True, stderr=subprocess.PIPE).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text(encoding="utf-8")) if info.exists() else None
    processor = named[1] if named else platform.machine()
    vectors = torch.backends.cpu.get_cpu_capability()
    card = f"{torch.cuda.get_device_name()}, " if torch.cuda.is_initialized() else ""
    return f"{card}{processor} ({vectors}), threads: {torch.get_num_threads()}, torch {torch.__version__}"
