"""What release 0.1.0 promised: its files open, its spikes stay, and its calls and flags keep working."""

import hashlib
import json
import re
from pathlib import Path

import pytest
import safetensors.torch
import surface
import torch
from helpers import ROOT, python
from torch import nn

import dct_encode

OURS, OUTSIDE = Path(__file__).parent / "release1", ROOT.parent / "shared" / "release1"
SIGNATURES, FLAGS = (json.loads((OURS / f"{name}.json").read_text()) for name in ("signatures", "flags"))

folders = pytest.mark.parametrize("folder", [OURS, OUTSIDE], ids=["ours", "outside"])


def outputs(folder, suffix=""):
    """The images, and the expected outputs whose names end in `suffix`."""
    if not folder.exists():
        pytest.skip("this second set of files is not distributed with this project")
    expected = safetensors.torch.load_file(folder / "expected.safetensors")
    chosen = {name: value for name, value in expected.items() if name.endswith(suffix)}
    assert chosen
    return expected["images"], chosen


def spoil(module):
    for tensor in module.state_dict().values():
        if tensor.is_floating_point():
            tensor.mul_(0.5)
    return module


@folders
def test_saved_networks_open_and_survive_saving_again(folder, tmp_path):
    images, expected = outputs(folder, ".safetensors")
    for name, logits in expected.items():
        net = dct_encode.load(folder / name)
        torch.testing.assert_close(net(images), logits)
        dct_encode.save(net, tmp_path / name)
        assert dct_encode.load(tmp_path / name)(images).equal(net(images))


@folders
def test_state_dicts_load(folder):
    images, expected = outputs(folder, ".safetensors")
    for name, logits in expected.items():
        net = spoil(dct_encode.load(folder / name))
        net.load_state_dict(torch.load((folder / name).with_suffix(".state")))
        torch.testing.assert_close(net(images), logits)


@folders
@pytest.mark.newest_frameworks
def test_pickles_open(folder):
    images, expected = outputs(folder, ".pt")
    for name, output in expected.items():
        module = torch.load(folder / name, weights_only=False)
        if (state := (folder / name).with_suffix(".state")).exists():
            spoil(module).load_state_dict(torch.load(state, weights_only=False))
        torch.testing.assert_close(module(images), output, msg=name)


@pytest.mark.newest_frameworks
def test_pickled_reports_surrogates_and_functions_open():
    others = torch.load(OURS / "others.pickle", weights_only=False)
    report = dct_encode.analysis.energy(dct_encode.load(OURS / "paper.safetensors"), outputs(OURS)[0])
    assert others["report"].ratio == pytest.approx(report.ratio)
    assert set(str(others["report"]).splitlines()) < set(str(report).splitlines())
    assert [surrogate(torch.tensor([-1.0, 1])).tolist() for surrogate in others["surrogates"]] == [[0, 1]] * 2
    assert others["names"].items() <= dict(surface.public_names()).items()


@folders
@pytest.mark.parametrize("steps", [3, 8, 16, 25])
def test_default_spikes_stay(folder, steps):
    images, expected = outputs(folder)
    assert dct_encode.spikegen(images, steps).equal(expected[f"spikegen{steps}"].float())


def test_the_shipped_network_stays_where_it_was():
    path = ROOT / "examples" / "weights" / "cifar10.safetensors"
    assert hashlib.sha256(path.read_bytes()).hexdigest().startswith("2e502933bddfd8f9")
    assert dct_encode.load(path)(torch.zeros(1, 3, 32, 32)).shape == (1, 10)


@pytest.mark.newest_frameworks
@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_still_means_the_same(name):
    released, now = SIGNATURES[name], surface.parameters(dict(surface.public_names())[name])
    positional = [each for each in released if each[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    assert all(each in now for each in released)
    assert not [each for each in now if each not in released and "_empty" in each[2] and "VAR" not in each[1]]


@pytest.mark.slow
@pytest.mark.parametrize("script", FLAGS)
def test_a_released_flag_is_still_taken(script):
    usage = python(*script.split(), "--help", cwd=ROOT, PYTHONPATH="examples")
    assert set(FLAGS[script]) <= set(re.findall(r"--[a-z][a-z-]+", usage))


def test_a_version_1_file_still_opens():
    net = dct_encode.load(OURS / "version1.safetensors")
    logits = net(torch.linspace(-1, 1, 192).cos().mul(40).sin().view(1, 3, 8, 8))
    assert logits[0].tolist() == pytest.approx([0.18667, 0.03733, 0.08289], abs=1e-4)


def test_a_state_dict_without_a_bias_loads_into_a_new_conversion():
    images, expected = outputs(OURS)
    state = torch.load(OURS / "matrix.state")
    ann = nn.Sequential(nn.Flatten(), nn.Linear(192, 5, bias=False), nn.ReLU(), nn.Linear(5, 3, bias=False))
    net = dct_encode.convert(ann, images, dct_encode.DCTEncoder(8, basis=torch.eye(4) + 0.1))
    bias = state.pop("layers.3.bias")  # As after a conversion on fewer samples than the layer has inputs.
    net.load_state_dict(state)
    torch.testing.assert_close(net(images) + bias, expected["matrix.safetensors"])
