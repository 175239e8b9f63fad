"""What each release promised: its files open, its spikes stay, and its calls keep working."""

import hashlib
import importlib
import json
import shutil
import subprocess
from pathlib import Path

import helpers
import pytest
import safetensors.torch
import surface
import torch
import write_release4
import write_release4_imports
from helpers import ROOT, with_silence
from surface import joined
from torch import nn

import dct_encode
from dct_encode.layers.kind import KINDS, kind_of
from dct_encode.layers.sized import SizeDependent
from dct_encode.neuron.base import NEURON_KINDS

FIRST = Path(__file__).parent / "release1"
SECOND = Path(__file__).parent / "release2"
THIRD = Path(__file__).parent / "release3"
FOURTH = Path(__file__).parent / "release4"
FIFTH = Path(__file__).parent / "release5"
RELEASES = (FIRST, SECOND, THIRD, FOURTH, FIFTH)
SECOND_COMMIT = "f39cb85"
OUTSIDE = ROOT.parent / "shared" / "release1"

folders = pytest.mark.parametrize(
    "folder",
    [*RELEASES, FIFTH / "streams", OUTSIDE],
    ids=["first", "second", "third", "fourth", "fifth", "streams", "outside"],
)


def recorded(table):
    """Each name in a table, with what every release that had it recorded."""
    names = {}
    for folder in RELEASES:
        for name, entry in json.loads((folder / f"{table}.json").read_text()).items():
            names.setdefault(name, []).append(entry)
    return names


SIGNATURES = recorded("signatures")
del SIGNATURES["dct_encode.SpikingNetwork"]  # Its constructor is not public.
NEW_DEFAULTS = {  # See CHANGELOG.md.
    ("dct_encode.convert", "recipe"): "'auto'",
    ("dct_encode.fit", "whiten"): "None",
    ("dct_encode.finetune", "lr"): "None",
    ("dct_encode.finetune", "schedule"): "None",
    ("dct_encode.fit", "device"): "None",
}


def outputs(folder, suffix=""):
    """The images, and the expected outputs whose names end in `suffix`."""
    if not folder.exists():
        pytest.skip("this second set of files is not distributed with this project")
    expected = safetensors.torch.load_file(folder / "expected.safetensors")
    chosen = {name: value for name, value in expected.items() if name.endswith(suffix)}
    assert chosen
    return expected["images"], chosen


def spoil(module):
    """Change the weights, so that only a state dict that really loads gives the right output."""
    for name, tensor in module.state_dict().items():
        if tensor.dtype == torch.int8:
            tensor.floor_divide_(2)
        elif tensor.is_floating_point() and not name.endswith(".beta"):  # A neuron refuses the state of another leak.
            tensor.mul_(0.5)
    return module


@folders
def test_saved_networks_open_and_survive_saving_again(folder, tmp_path):
    images, expected = outputs(folder, ".safetensors")
    for name, logits in expected.items():
        net = dct_encode.load(folder / name)
        torch.testing.assert_close(joined(net(images)), logits)
        dct_encode.save(net, tmp_path / name)
        assert joined(dct_encode.load(tmp_path / name)(images)).equal(joined(net(images)))


@folders
def test_state_dicts_load(folder):
    images, expected = outputs(folder, ".safetensors")
    for name, logits in expected.items():
        net = spoil(dct_encode.load(folder / name))
        net.load_state_dict(torch.load((folder / name).with_suffix(".state")))
        torch.testing.assert_close(joined(net(images)), logits)


@folders
@pytest.mark.newest_frameworks
def test_pickles_open(folder):
    images, expected = outputs(folder, ".pt")
    for name, output in expected.items():
        module = torch.load(folder / name, weights_only=False)
        if (state := (folder / name).with_suffix(".state")).exists():
            spoil(module).load_state_dict(torch.load(state, weights_only=False))
        torch.testing.assert_close(joined(module(images)), output, msg=name)


@pytest.mark.newest_frameworks
def test_pickled_reports_surrogates_and_functions_open():
    others = torch.load(FIRST / "others.pickle", weights_only=False)
    report = dct_encode.analysis.energy(dct_encode.load(FIRST / "paper.safetensors"), outputs(FIRST)[0])
    assert others["report"].ratio == pytest.approx(report.ratio)
    assert set(str(others["report"]).splitlines()) < set(str(report).splitlines())
    assert [surrogate(torch.tensor([-1.0, 1])).tolist() for surrogate in others["surrogates"]] == [[0, 1]] * 2
    assert others["names"].items() <= dict(surface.public_names()).items()


@pytest.mark.parametrize("folder", [FIRST, OUTSIDE], ids=["first", "outside"])
@pytest.mark.parametrize("steps", [3, 8, 16, 25])
def test_plain_spikes_stay(folder, steps):
    images, expected = outputs(folder)
    schedule = "cyclic" if steps >= 16 else None
    assert dct_encode.spikegen(images, steps, schedule=schedule).equal(expected[f"spikegen{steps}"].float())


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_whitened_spikes_stay(steps):
    images, expected = outputs(SECOND)
    assert dct_encode.spikegen(images, steps, whiten=True).equal(expected[f"whitened{steps}"].float())


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_automatically_whitened_spikes_stay(steps):
    images, expected = outputs(THIRD)
    assert dct_encode.spikegen(images, steps, whiten="auto").equal(expected[f"auto{steps}"].float())


def test_progressive_spikes_stay():
    images, expected = outputs(FOURTH)
    assert dct_encode.spikegen(images, 25).equal(expected["spikegen25"].float())


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="the run holds the state of Muon")
@pytest.mark.parametrize("folder", [FOURTH, FIFTH], ids=["fourth", "fifth"])
def test_a_run_folder_resumes(folder, tmp_path):
    images, expected = outputs(folder)
    net = write_release4.fitted(shutil.copytree(folder / "run", tmp_path / "run"))
    assert (tmp_path / "run" / "metrics.jsonl").read_text() == (folder / "run" / "metrics.jsonl").read_text()
    torch.testing.assert_close(net(images), expected["fitted.safetensors"])


@pytest.mark.newest_frameworks
@pytest.mark.parametrize("name", write_release4_imports.NEURONS)
def test_the_fourths_states_load_into_a_new_import(name):
    stored = torch.load(write_release4_imports.FILE)
    for (module, run), (state, logits) in zip(
        write_release4_imports.forms(name, stored["x"]), stored[name], strict=True
    ):
        module.load_state_dict(state)
        torch.testing.assert_close(run(module), logits)


def test_phase_coded_spikes_stay():
    images, expected = outputs(THIRD)
    assert dct_encode.spikegen(images, 8, schedule="phase").equal(expected["phase8"].float())


PRETRAINED_STATE = """
import sys, torch
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder)]
import dct_encode
assert dct_encode.__file__.startswith(sys.argv[1])
images = torch.load("images.pt")
nets = {name: dct_encode.models.pretrained(name) for name in ("cifar10", "cifar100")}
for net in nets.values():
    net.double()
torch.save({name: (net.state_dict(), net(images).detach()) for name, net in nets.items()}, "saved.pt")
"""


@pytest.mark.slow
def test_a_pretrained_network_takes_the_state_that_0_2_0_had_and_answers_as_that_did(photos, tmp_path):
    archive = subprocess.run(["git", "archive", SECOND_COMMIT, "dct_encode"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("those weights are only in the git history")
    subprocess.run(["tar", "x"], input=archive.stdout, cwd=tmp_path, check=True)
    images = photos[::20].double() * 2 - 1  # In float64 no rounding tie moves a spike.
    torch.save(images, tmp_path / "images.pt")
    helpers.python("-c", PRETRAINED_STATE, tmp_path, cwd=tmp_path)
    for name, (state, logits) in torch.load(tmp_path / "saved.pt").items():
        net = dct_encode.models.pretrained(name).double()
        net.load_state_dict(state)
        torch.testing.assert_close(net(images), logits)


def test_the_shipped_network_stays_where_it_was():
    path = ROOT / "examples" / "weights" / "cifar10.safetensors"
    assert hashlib.sha256(path.read_bytes()).hexdigest().startswith("2e502933bddfd8f9")
    assert dct_encode.load(path)(torch.zeros(1, 3, 32, 32)).shape == (1, 10)


@pytest.mark.newest_frameworks
@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_still_means_the_same(name):
    now = surface.parameters(dict(surface.public_names())[name])
    for released in SIGNATURES[name]:
        released = [[key, kind, NEW_DEFAULTS.get((name, key), default)] for key, kind, default in released]
        positional = [each for each in released if each[1].startswith("POSITIONAL")]
        assert now[: len(positional)] == positional
        assert all(each in now for each in released)
        assert not [each for each in now if each not in released and "_empty" in each[2] and "VAR" not in each[1]]


def test_the_files_hold_every_type_of_layer():
    paths = [folder / name for folder in RELEASES for name in outputs(folder, ".safetensors")[1]]
    layers = [layer for path in paths for layer in dct_encode.load(path).layers]
    held = {kind_of(layer).name for layer in layers}
    held |= {layer.kind for layer in layers if isinstance(layer, SizeDependent)}
    assert held == {*KINDS, *NEURON_KINDS}


def test_class_names_and_the_nesting_of_outputs_open():
    assert list(dct_encode.load(SECOND / "whitened.safetensors").classes) == ["one", "two", "three"]
    output = dct_encode.load(SECOND / "kinds.safetensors")(outputs(SECOND)[0])
    assert (output["pools"].shape, output["more"][0].shape, output["more"][1]) == ((4, 4, 1, 2, 2), (4, 1, 3), None)


def test_an_output_keeps_its_fields_as_attributes():
    images, expected = outputs(THIRD)
    output = dct_encode.load(THIRD / "attention.safetensors")(images)
    torch.testing.assert_close(output.logits.flatten(), expected["attention.safetensors"])


@pytest.mark.parametrize(("folder", "name"), [(SECOND, "whitened"), (THIRD, "attention")], ids=["second", "third"])
def test_a_pickled_report_keeps_its_counts(folder, name):
    report = dct_encode.analysis.energy(dct_encode.load(folder / f"{name}.safetensors"), outputs(folder)[0])
    pickled = torch.load(folder / "report.pickle", weights_only=False)
    changed = set(str(pickled).splitlines()) - set(str(report).splitlines())
    assert len(changed) == (3 if folder == THIRD else 0)  # That release billed a transform that phase coding skips.
    assert f"{pickled.encoder_ops:,}" in str(pickled)


def test_a_version_1_file_still_opens():
    net = dct_encode.load(FIRST / "version1.safetensors")
    logits = net(torch.linspace(-1, 1, 192).cos().mul(40).sin().view(1, 3, 8, 8))
    assert logits[0].tolist() == pytest.approx([0.18667, 0.03733, 0.08289], abs=1e-4)


def test_a_state_dict_without_a_bias_loads_into_a_new_conversion():
    images, expected = outputs(FIRST)
    state = torch.load(FIRST / "matrix.state")
    ann = nn.Sequential(nn.Flatten(), nn.Linear(192, 5, bias=False), nn.ReLU(), nn.Linear(5, 3, bias=False))
    net = dct_encode.convert(ann, images, dct_encode.DCTEncoder(8, basis=torch.eye(4) + 0.1))
    bias = state.pop("layers.3.bias")  # As after a conversion on fewer samples than the layer has inputs.
    net.load_state_dict(state)
    torch.testing.assert_close(net(images) + bias, expected["matrix.safetensors"])


@pytest.mark.newest_frameworks
@pytest.mark.parametrize("folder", RELEASES[1:], ids=["second", "third", "fourth", "fifth"])
def test_both_adapters_copies_open_and_their_state_dicts_load_into_new_ones(folder):
    images, expected = outputs(folder)
    for (name, framework, function), saved in torch.load(folder / "adapters.pickle", weights_only=False).items():
        net = dct_encode.load(folder / f"{name}.safetensors")
        new = spoil(getattr(importlib.import_module(f"dct_encode.adapters.{framework}"), function)(net))
        new.load_state_dict(saved["state"])
        for module in (saved["module"], new):
            if function == "from_network":
                torch.testing.assert_close(joined(module(images)), expected[f"{name}.safetensors"])
            else:
                state = None
                for spikes in with_silence(net, images):
                    output, state = net.step(spikes, state)
                    torch.testing.assert_close(joined(module(spikes)), joined(output), atol=1e-4, rtol=1e-4)
