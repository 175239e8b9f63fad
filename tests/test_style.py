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
