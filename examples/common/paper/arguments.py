"""The command line that the VGG scripts share."""

from __future__ import annotations

import argparse
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from .. import data
from ..training import Run
from .presets import PRESETS, ShortPreset, settings_to_resume, shortened
from .reproduction import Reproduction
from .short import ShortReproduction


def from_command_line(description: str | None, script: str, default: str = "reduced") -> Reproduction:
    """The run of a preset, with any overrides. Its default folder is named after the `script`."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--preset", choices=PRESETS, default=default)
    parser.add_argument("--short", action="store_true", help="train the preset's network by the short recipe")
    parser.add_argument("--out", type=Path, help="the run's folder; the same command resumes it")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--from-scratch", action="store_true", help="start the spiking network from random weights")
    parser.add_argument("--checkpoint-seconds", type=float, default=60)
    overrides = parser.add_argument_group("overrides of the preset", "See examples/common/paper/presets.py.")
    for field in fields(ShortPreset):
        kind = type(field.default)
        how: dict[str, Any] = {"action": argparse.BooleanOptionalAction} if kind is bool else {"type": kind}
        overrides.add_argument(_flag(field.name), help=data.SOURCES if kind is str else None, **how)
    args = parser.parse_args()

    preset = shortened(args.preset) if args.short else PRESETS[args.preset]
    given = {field.name: value for field in fields(ShortPreset) if (value := getattr(args, field.name)) is not None}
    if isinstance(preset, ShortPreset):
        unused = ("from_scratch", "dropout", "resized_crops", "ann_lr_epochs", "snn_lr_epochs")
        if refused := [name for name in unused if getattr(args, name)]:
            parser.error(f"{_flag(refused[0])} is not part of the short recipe; use another preset, without --short")
    elif refused := [name for name in given if not hasattr(preset, name)]:
        parser.error(f"{_flag(refused[0])} belongs to the short recipe; add --short")
    preset = replace(preset, **given | ({"ann_epochs": 0} if args.from_scratch else {}))
    folder = args.out or Path("runs") / f"{args.preset}{'-short' * args.short}-{script}"
    run = Run(folder, settings_to_resume(preset), args.seed, args.device, args.checkpoint_seconds)
    return (ShortReproduction if isinstance(preset, ShortPreset) else Reproduction)(args.preset, preset, run)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
