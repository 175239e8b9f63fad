"""The manual's code blocks and the docstrings' examples run, and the public surface is what we say it is."""

import doctest
import inspect
import re
import warnings

import pytest
import snntorch
import torch
from helpers import ROOT
from matplotlib import pyplot as plt
from torch import nn

import dct_encode
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "examples" / "README.md"]
PAGES += sorted((ROOT / "docs").glob("*.md"))
MODULES = (dct_encode, dct_encode.analysis, dct_encode.export, dct_encode.models, dct_encode.plots, dct_snn, dct_sj)
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name)) and value.__module__.startswith("dct_encode")
}


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_without_a_warning_and_links_lead_somewhere(page):
    text, names = page.read_text(encoding="utf-8"), {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)  # Python hides those that libraries cause.
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(block, str(page), "exec"), names)
    assert [str(each.message) for each in caught] == []
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-").lower() for each in headings], anchor


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_that_runs(name, tmp_path):
    images, labels = torch.rand(32, 1, 8, 8), torch.randint(10, (32,))
    net = dct_encode.convert(nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)), images)
    given = {"dct_encode": dct_encode, "torch": torch, "nn": nn, "snn": snntorch, "tmp_path": tmp_path}
    given |= {"net": net, "images": images, "labels": labels, "vgg": dct_encode.models.vgg}
    runner = doctest.DocTestRunner()
    results = [runner.run(example) for example in doctest.DocTestFinder().find(PUBLIC[name], extraglobs=given)]
    assert sum(result.attempted for result in results)
    assert not sum(result.failed for result in results)


def test_every_public_name_is_in_the_list_that_we_promise_to_keep():
    listing = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    for module in MODULES:
        (row,) = re.findall(rf"^\| `{module.__name__}` \|(.*)", listing, re.MULTILINE)
        assert sorted(re.findall(r"`(\w+)`", row)) == sorted(module.__all__)


def test_every_public_name_is_in_the_api_reference():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(re.sub("^adapters", "dct_encode.adapters", name) for name in listed) == sorted(PUBLIC)


def test_every_example_is_in_the_index():
    index = (ROOT / "examples" / "README.md").read_text(encoding="utf-8")
    assert [path.name for path in (ROOT / "examples").glob("*.*py*") if f"({path.name})" not in index] == []
