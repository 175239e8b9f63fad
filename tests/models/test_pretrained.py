import json

import numpy as np
import pytest
import torch
from helpers import ROOT, python

import dct_encode
from common import data
from dct_encode import LIF, models
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

each_network = pytest.mark.parametrize("name", ["cifar10", "cifar100"])


@each_network
def test_it_is_small_named_and_made_of_binary_neurons(name):
    net, images = models.pretrained(name), torch.rand(4, 3, 32, 32) * 2 - 1
    assert (ROOT / "dct_encode" / "models" / "weights" / f"{name}.safetensors").stat().st_size < 12e6
    assert not net.training
    fired = []
    for layer in net.layers:
        if isinstance(layer, LIF):
            layer.register_forward_hook(lambda layer, inputs, spikes: fired.append(spikes.unique().tolist()))
    assert net.outputs(images).shape == (4, 4, len(set(net.classes)))
    assert fired == [[0, 1]] * 7
    assert net.encoder(images).unique().tolist() == [-1, 0, 1]


@each_network
@pytest.mark.filterwarnings("error")
def test_the_range_of_the_pixels_makes_no_difference(name, photos):
    net, pixels = models.pretrained(name), (photos[::10] * 255).round().byte()
    answers = [net(images).argmax(1).tolist() for images in (pixels, pixels / 255, pixels / 255 * 2 - 1)]
    assert answers[0] == answers[1] == answers[2]
    assert len(set(answers[0])) > 2


def test_each_call_gives_its_own_copy():
    for parameter in models.pretrained("cifar10").parameters():
        parameter.data.zero_()
    assert next(models.pretrained("cifar10").parameters()).any()


def test_another_name_is_refused():
    with pytest.raises(ValueError, match="one of 'cifar10', 'cifar100'"):
        models.pretrained("imagenet")


ON_FIRST_500 = {"cifar10": [0.854, 0.898, 0.908, 0.91], "cifar100": [0.628, 0.688, 0.698, 0.698]}


@pytest.mark.long
@each_network
def test_it_keeps_its_accuracy_in_both_frameworks(name, tmp_path):
    source = ROOT.parent / "shared" / name
    if not source.exists():
        pytest.skip("CIFAR is not distributed with this project")
    python(source / "unpack.py", tmp_path / "data.npz")
    batches, net = data.load(str(tmp_path / "data.npz"))[1][:500].batches(20), models.pretrained(name)
    assert list(net.classes) == np.load(source / "labels.npz")["classes"].tolist()
    curve = dct_encode.analysis.accuracy_per_step(net, batches)
    assert curve == pytest.approx(ON_FIRST_500[name], abs=0.005)
    for adapter in (dct_snn, dct_sj):
        assert dct_encode.evaluate(adapter.from_network(net), batches) == pytest.approx(curve[-1], abs=0.01)


def generated_images():
    """Gratings and rings of several sizes and colours, from no random numbers."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, 32, dtype=torch.float64)] * 2, indexing="ij")
    k = torch.arange(1, 19, dtype=torch.float64).view(6, 3, 1, 1)
    return (0.5 * torch.sin(k * x + 3 * torch.cos(k) * y) + 0.4 * torch.cos(k * (x * x + y * y) / 2 + k)).float()


@pytest.mark.parametrize("name", ["cifar10", "cifar100", "16 steps"])
def test_a_shipped_network_gives_the_logits_that_it_gave_when_it_was_measured(name):
    path = ROOT / "examples" / "weights" / "cifar10.safetensors"
    net = dct_encode.load(path) if name == "16 steps" else models.pretrained(name)
    expected = torch.tensor(json.loads((ROOT / "tests" / "models" / "logits.json").read_text())[name])
    with torch.no_grad():
        found = net(generated_images())
    # A rounding tie may move a spike in one image, and with it many later ones.
    errors = (found - expected).norm(dim=1) / (expected - expected.mean(0)).norm(dim=1)
    assert errors.median() < 0.02
    assert errors.max() < 0.5
