"""Numba's disk cache, on a small package that uses our `jit` as the kernels do."""

import shutil

import pytest
from helpers import ROOT, python

pytestmark = pytest.mark.slow

CALL = "from loops.outer import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"


@pytest.fixture
def run(tmp_path):
    package = tmp_path / "loops"
    package.mkdir()
    shutil.copy(ROOT / "dct_encode" / "backends" / "cpu" / "loops" / "compiler.py", package)
    (package / "inner.py").write_text("STEP = 1\n")
    (package / "outer.py").write_text(
        "from .inner import STEP\nfrom .compiler import jit\nouter = jit(lambda x: x + STEP)\n"
    )
    return lambda before="": python(
        "-B", "-c", before + CALL, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")
    ).split()


def test_the_cache_follows_every_source_file(run, tmp_path):
    assert [run(), run()] == [["2", "0"], ["2", "1"]]
    (tmp_path / "loops" / "inner.py").write_text("STEP = 5\n")
    assert run() == ["6", "0"]


@pytest.mark.parametrize(("pattern", "content"), [("*.nbi", b""), ("*.nbi", b"\x80garbage"), ("*.nbc", b"")])
def test_a_damaged_file_costs_one_compile(run, tmp_path, pattern, content):
    run()
    (path,) = (tmp_path / "cache").rglob(pattern)
    path.write_bytes(content)
    assert [run(), run()] == [["2", "0"], ["2", "1"]]


def test_a_full_disk_is_survived(run):
    pytest.importorskip("resource")
    assert run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10)); ") == ["2", "0"]
