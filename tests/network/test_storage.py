import os

import pytest
import safetensors.torch
import torch
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune
from wirings import WIRINGS, Model

from dct_encode import LIF, DCTEncoder, convert, finetune, load, quantize, save

ENCODERS = [
    {},
    {"basis": "pca"},
    {"basis": "random", "seed": 3},
    {"basis": torch.eye(4) + 0.1},
    {"percentiles": (5, 95), "ycbcr": True},
    {"dtype": torch.int8, "frequencies": 3},
]


@pytest.fixture
def path(net, tmp_path):
    save(net, tmp_path / "net.safetensors")
    return tmp_path / "net.safetensors"


@pytest.mark.parametrize("wiring", WIRINGS)
@settings(max_examples=4)
@given(
    st.sampled_from(ENCODERS), st.sampled_from(["calibrated", "paper"]), st.sampled_from([torch.float32, torch.float64])
)
def test_round_trip(tmp_path_factory, wiring, options, recipe, dtype):
    torch.manual_seed(0)
    x, path = torch.rand(4, 3, 8, 8, dtype=dtype), tmp_path_factory.mktemp("saved") / "net"
    net = convert(Model(WIRINGS[wiring]).to(dtype), x, DCTEncoder(12, **options), recipe, progress=False)
    save(net, path)
    loaded = load(path)
    assert loaded(x).equal(net(x))
    assert repr(loaded) == repr(net)


def test_class_names_are_kept(net, path):
    assert load(path).classes is None
    net.classes = ("a", "é", 3, "d")
    save(net, path)
    assert load(path).classes == ["a", "é", "3", "d"]


def test_learned_neurons_stay_learnable(net, images, path):
    net.layers[1] = LIF(0.3, 0.8, 0.5, True, learn_threshold=True, learn_leak=True)
    save(net.to(memory_format=torch.channels_last), path)
    loaded = load(path)
    assert dict(loaded.named_parameters()).keys() == dict(net.named_parameters()).keys()
    torch.testing.assert_close(loaded(images), net(images))


@pytest.mark.parametrize("length", [0, 5, 100, -1])
def test_truncated(path, length):
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match="truncated"):
        load(path)


def test_a_flipped_bit(path):
    content = bytearray(path.read_bytes())
    content[-3] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        load(path)


def test_foreign_newer_and_missing(path):
    path.write_bytes(path.read_bytes().replace(b'"format_version":"5"', b'"format_version":"6"'))
    with pytest.raises(ValueError, match=r"version 6.*Upgrade"):
        load(path)
    safetensors.torch.save_file({"weight": torch.ones(1)}, path)
    with pytest.raises(ValueError, match="not a network"):
        load(path)
    torch.save({"weight": torch.ones(1)}, path)
    with pytest.raises(ValueError, match="not a safetensors file"):
        load(path)
    with pytest.raises(FileNotFoundError):
        load(path.with_name("absent"))


def test_a_failed_save_keeps_the_old_file(net, path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        save(net.double(), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_what_cannot_be_saved(net, path):
    with pytest.raises(TypeError, match="convert"):
        save(torch.nn.ReLU(), path)
    net.layers[2] = torch.nn.MaxPool2d(2)
    with pytest.raises(ValueError, match="'3' of type MaxPool2d"):
        save(net, path)


def cut_a_class(net):
    last = net.layers[-1]
    last.weight, last.bias = nn.Parameter(last.weight[:3]), nn.Parameter(last.bias[:3])


def overshoot_a_threshold(net):
    net.layers[1] = LIF([0.5] * 6, learn_threshold=True, learn_leak=True)
    net.layers[1].threshold.data[0], net.layers[1].leak.data[...] = -1, 1.5


@pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated")
@pytest.mark.parametrize(
    "alter",
    [
        lambda net: prune.l1_unstructured(net.layers[3], "weight", 0.5),
        lambda net: prune.global_unstructured(
            [(net.layers[0], "bias"), (net.layers[-1], "weight")], prune.L1Unstructured, amount=0.5
        ),
        lambda net: nn.utils.weight_norm(net.layers[0]),
        lambda net: nn.utils.spectral_norm(net.layers[-1]),
        lambda net: parametrizations.weight_norm(net.layers[3]),
        lambda net: parametrizations.spectral_norm(net.layers[-1]),
        lambda net: net.layers[0].register_buffer("note", torch.ones(1)),
        cut_a_class,
        overshoot_a_threshold,
    ],
)
def test_an_altered_network_loads_with_the_same_logits(net, images, path, alter):
    alter(net)
    finetune(net, (images, torch.arange(24) % 3), lr=0.01)  # Leaves a computed weight one step behind.
    save(net, path)
    torch.testing.assert_close(load(path)(images), net(images))


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda net: net.layers[1].initial.fill_(2), "could not restore.*initial"),
        (lambda net: setattr(net.layers[0], "forward", abs), "forward was replaced"),
        (lambda net: setattr(net, "encoder", nn.Sequential(net.encoder)), "encoder of type Sequential"),
    ],
)
def test_what_load_could_not_restore_is_refused_before_writing(net, path, alter, message):
    before = path.read_bytes()
    alter(net)
    with pytest.raises(ValueError, match=message):
        save(net, path)
    assert path.read_bytes() == before


def test_a_network_with_hooks_is_refused(net, path):
    before = path.read_bytes()
    with net.layers[0].register_forward_hook(lambda layer, inputs, output: output.round()):  # noqa: SIM117
        with pytest.raises(ValueError, match=r"hooks of net\.layers\.0"):
            save(net, path)
    assert path.read_bytes() == before
    save(net, path)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode(net, path, mode):
    path.chmod(mode)
    save(net, path)
    assert path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("source", ["new", "release4/packed.safetensors"])
def test_integers_that_are_relabelled_as_floats_are_refused(net, images, path, source):
    save(quantize(net, images, progress=False), path)
    content = (path if source == "new" else ROOT / "tests" / "releases" / source).read_bytes()
    assert b'threshold":{"dtype":"I32"' in content
    path.write_bytes(content.replace(b'threshold":{"dtype":"I32"', b'threshold":{"dtype":"F32"', 1))
    with pytest.raises(ValueError, match=r"threshold.*labelled float32"):
        load(path)


def test_a_read_only_file_is_left_alone(net, path):
    before = path.read_bytes()
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        save(net.double(), path)
    assert path.read_bytes() == before


def test_a_tilde_is_the_home_folder(net, images, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    save(net, "~/net")
    assert load(tmp_path / "net")(images).equal(load("~/net")(images))
