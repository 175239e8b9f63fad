"""House rules that ruff has no check for."""

import ast

import pytest
from helpers import ROOT


@pytest.mark.parametrize("folder", ["dct_encode", "adapters", "examples", "benchmarks"])
def test_a_line_makes_one_assignment(folder):
    packed = [
        f"{path}:{node.lineno}"
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
    ]
    assert not packed


def imported_modules(folder):
    """Each import in a folder's source, as the file and the dotted name, without any leading dots."""
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                module = getattr(node, "module", None)
                yield from ((path, f"{module}.{each.name}" if module else each.name) for each in node.names)


def test_only_the_back_ends_know_what_they_are_made_of():
    outside = {
        path.relative_to(ROOT).as_posix()
        for path, name in imported_modules("dct_encode")
        if "backends" not in path.parts and {"backends", "ctypes", "triton"} & set(name.split("."))
    }
    assert outside == {"dct_encode/__init__.py"}  # It registers them.
