"""The public surface of whichever dct_encode is imported, as plain data."""

import importlib
import inspect

MODULES = ("", ".analysis", ".models", ".plots", ".adapters.snntorch", ".adapters.spikingjelly")


def public_names():
    """Our functions and classes, and the members that those classes define themselves."""
    for module in (importlib.import_module(f"dct_encode{name}") for name in MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value):
                yield f"{module.__name__}.{name}", value
            if inspect.isclass(value) and value.__module__.startswith("dct_encode"):
                members = (member for member in vars(value) if not member.startswith("_"))
                yield from ((f"{module.__name__}.{name}.{member}", getattr(value, member)) for member in members)


def parameters(value):
    """Each public parameter's name, kind and default."""
    listed = inspect.signature(value).parameters.values() if callable(value) else ()
    return [[each.name, each.kind.name, repr(each.default)] for each in listed if not each.name.startswith("_")]
