"""The public surface of whichever dct_encode is imported, as plain data."""

import importlib
import importlib.util
import inspect
import json

import torch

MODULES = ("", ".analysis", ".export", ".models", ".plots", ".adapters.snntorch", ".adapters.spikingjelly")


def public_names():
    """Our functions and classes, and the members that those classes define themselves."""
    present = filter(importlib.util.find_spec, (f"dct_encode{name}" for name in MODULES))  # 0.1.0 has no `export`.
    for module in map(importlib.import_module, present):
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value):
                yield f"{module.__name__}.{name}", value
            if inspect.isclass(value) and value.__module__.startswith("dct_encode"):
                members = [member for member in _own_members(value) if not member.startswith("_")]
                yield from ((f"{module.__name__}.{name}.{member}", getattr(value, member, None)) for member in members)


def _own_members(kind):
    """Also those that it inherits from another of our classes."""
    return dict.fromkeys(
        name for base in kind.__mro__ if base.__module__.startswith("dct_encode") for name in vars(base)
    )


def parameters(value):
    """Each public parameter's name, kind and default."""
    listed = inspect.signature(value).parameters.values() if callable(value) else ()
    return [[each.name, each.kind.name, repr(each.default)] for each in listed if not each.name.startswith("_")]


def joined(output):
    """A network's output as one tensor, also where it is nested."""
    if isinstance(output, torch.Tensor):
        return output.contiguous()
    parts = output.values() if isinstance(output, dict) else output
    return torch.cat([joined(part).flatten() for part in parts if part is not None])


def write(folder):
    """Record the signatures, a line each."""
    rows = ",\n".join(f"{json.dumps(name)}: {json.dumps(parameters(value))}" for name, value in public_names())
    (folder / "signatures.json").write_text(f"{{\n{rows}\n}}\n", encoding="utf-8")
