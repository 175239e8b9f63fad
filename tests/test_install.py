"""The package as pip installs it, used from outside the checkout."""

import os
import re
import shutil
import sysconfig
from pathlib import Path

import pytest
from helpers import ROOT, python

pytestmark = pytest.mark.long

CORE = """
import sys, tempfile, torch, dct_encode
from torch import nn
assert dct_encode.__file__.startswith(sys.argv[1])
assert not {"snntorch", "spikingjelly", "matplotlib", "triton"} & set(sys.modules)
images = torch.rand(16, 1, 8, 8)
assert dct_encode.spikegen(images, 4).shape == (4, 16, 1, 8, 8)
assert len(dct_encode.models.pretrained("cifar100").classes) == 100
net = dct_encode.convert(nn.Sequential(nn.Flatten(), nn.Linear(64, 9), nn.ReLU(), nn.Linear(9, 2)), images)
with tempfile.TemporaryDirectory() as folder:
    assert dct_encode.export.to_c(dct_encode.quantize(net, images), folder).flash
"""
WITH_FRAMEWORKS = """
from dct_encode.adapters import snntorch, spikingjelly
for adapter in (snntorch, spikingjelly):
    assert adapter.__file__.startswith(sys.argv[1])
    torch.testing.assert_close(adapter.from_network(net)(images), net(images), atol=0.01, rtol=0)
"""
KERNELS = (ROOT / "tests" / "backends" / "installed.py").read_text()
WITHOUT_KERNELS = """
import warnings, torch, dct_encode
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        spikes = dct_encode.LIF()(dct_encode.spikegen(torch.ones(1, 1, 4, 4), 4) * 1.5)
assert spikes.eq(1).all()
assert ["--force-reinstall" in str(each.message) for each in caught] == [True]
"""
README = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL))
WITHOUT_FRAMEWORKS = """
import pytest
for name in ("snntorch", "spikingjelly"):
    with pytest.raises(ImportError, match=rf"dct_encode\\[{name}\\]"):
        __import__(f"dct_encode.adapters.{name}")
with pytest.raises(ImportError, match=r"dct_encode\\[plots\\]"):
    dct_encode.plots.accuracy([0.5])
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    made = shutil.ignore_patterns(".*", "*.egg-info", "build", "data", "runs")
    shutil.copytree(ROOT, folder / "source", ignore=lambda at, names: made(at, names) if at == str(ROOT) else [])
    python("-m", "build", "--outdir", folder, folder / "source")
    return folder


def use(code, target, hidden=()):
    """Run with the installed package, and the environment's other packages but for the `hidden` ones."""
    others = target.with_name(f"others{len(hidden)}")
    others.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.startswith(("dct_encode", *hidden)):
            (others / entry.name).symlink_to(entry)
    python("-S", "-c", code, target, cwd=target.parent, PYTHONPATH=f"{target}{os.pathsep}{others}")


@pytest.mark.parametrize("source", ["*.whl", "*.tar.gz", "git"])
def test_install(built, tmp_path, source):
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    target = tmp_path / "installed"
    requirement = f"git+{ROOT.as_uri()}" if source == "git" else next(built.glob(source))
    python("-m", "pip", "install", "--no-deps", "--target", target, requirement, cwd=tmp_path)
    assert [path.name for path in target.iterdir() if path.suffix != ".dist-info"] == ["dct_encode"]
    assert (target / "dct_encode" / "py.typed").exists()
    use(CORE + WITH_FRAMEWORKS + README + KERNELS, target)
    if source == "*.whl":
        assert "-py3-none-" in requirement.name
        assert not requirement.name.endswith("any.whl")
        use(CORE + WITHOUT_FRAMEWORKS, target, hidden=("snntorch", "spikingjelly", "matplotlib", "torchvision", "PIL"))


def test_install_without_a_compiler(built, tmp_path):
    target = tmp_path / "installed"
    options = "--no-deps", "--no-cache-dir", "--target", target
    python("-m", "pip", "install", *options, next(built.glob("*.tar.gz")), CC="no-such-compiler")
    use(WITHOUT_KERNELS + CORE, target)
