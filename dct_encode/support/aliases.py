"""Keep old import paths alive for `pickle`, which stores a class as its module and name."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType

PACKAGE = "dct_encode"


def alias(moves: dict[str, str]) -> None:
    """Make each old path lead to its new one. A path is "module" or "module:Name", within the package."""
    for old, new in moves.items():
        old_module, _, old_name = f"{PACKAGE}.{old}".partition(":")
        new_module, _, new_name = f"{PACKAGE}.{new}".partition(":")
        source = importlib.import_module(new_module)
        if old_name:
            setattr(_module(old_module), old_name, getattr(source, new_name))
        else:
            sys.modules[old_module] = source


def _module(name: str) -> ModuleType:
    """The module, or an empty one in its place if it is gone."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, ModuleType(name))
