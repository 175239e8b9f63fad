"""The command line of `reproduce.py`."""

from __future__ import annotations

import argparse
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from .. import data
from ..training import Run
from .frameworks import ADAPTERS
from .presets import PRESETS, ShortPreset, settings_to_resume, shortened
from .reproduction import Reproduction
from .short import ShortReproduction


def from_command_line(description: str | None) -> tuple[Reproduction, str | None]:
    """The run of a preset with any overrides, and the framework on whose neurons it is to be fine-tuned."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--preset", choices=PRESETS, default="quick")
    parser.add_argument("--framework", choices=ADAPTERS, help="fine-tune on its neurons, and not on ours")
    parser.add_argument("--short", action="store_true", help="train the preset's network by the short recipe")
    parser.add_argument("--out", type=Path, help="the run's folder; the same command resumes it")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--from-scratch", action="store_true", help="start the spiking network from random weights")
    parser.add_argument("--checkpoint-seconds", type=float, default=60)
    overrides = parser.add_argument_group("overrides of the preset", "See examples/recipes/common/paper/presets.py.")
    for name, kind in get_type_hints(ShortPreset).items():
        overrides.add_argument(_flag(name), **_parsed_as(kind))
    args = parser.parse_args()

    preset = shortened(args.preset) if args.short else PRESETS[args.preset]
    given = _overrides(args)
    if isinstance(preset, ShortPreset):
        unused = ("from_scratch", "dropout", "resized_crops", "ann_lr_epochs", "snn_lr_epochs")
        if refused := [name for name in unused if getattr(args, name)]:
            parser.error(f"{_flag(refused[0])} is not part of the short recipe; use another preset, without --short")
        given = _without_clashes(preset, given)
    elif refused := [name for name in given if not hasattr(preset, name)]:
        parser.error(f"{_flag(refused[0])} belongs to the short recipe; add --short")
    preset = replace(preset, **given | ({"ann_epochs": 0} if args.from_scratch else {}))
    folder = args.out or Path("runs") / f"{args.preset}{'-short' * args.short}-{args.framework or 'reproduce'}"
    run = Run(folder, settings_to_resume(preset), args.seed, args.device, args.checkpoint_seconds)
    return (ShortReproduction if isinstance(preset, ShortPreset) else Reproduction)(
        args.preset, preset, run
    ), args.framework


def _parsed_as(kind: Any) -> dict[str, Any]:
    if kind is bool:
        return {"action": argparse.BooleanOptionalAction}
    if get_origin(kind) is tuple:
        return {"type": get_args(kind)[0], "nargs": "*"}
    return {"type": kind, "help": data.SOURCES if kind is str else None}


def _overrides(args: argparse.Namespace) -> dict[str, Any]:
    values = {field.name: getattr(args, field.name) for field in fields(ShortPreset)}
    return {name: tuple(each) if isinstance(each, list) else each for name, each in values.items() if each is not None}


def _without_clashes(preset: ShortPreset, given: dict[str, Any]) -> dict[str, Any]:
    """Also switch off those settings of the preset that the given ones rule out."""
    off: dict[str, Any] = {}
    if given.get("depth", preset.depth) != preset.depth:
        off["narrow_divisors"] = ()
    if given.get("narrow_size"):
        off["narrow_scales"] = ()
    if given.get("narrow_scales"):
        off["narrow_size"] = 0
    return off | given


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
