"""A state dict gives the behaviour that it was saved with, or an error."""

import copy

import pytest
import torch
from helpers import ROOT, small_ann
from torch import nn

from dct_encode import DCTEncoder, convert, load
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

pytestmark = pytest.mark.filterwarnings("ignore:The converted network")

PAIRS = [
    ({"whiten": True}, {}),
    ({}, {"whiten": "auto"}),
    ({"whiten": True}, {"whiten": 2}),
    ({"whiten": "auto"}, {"whiten": True}),
    ({"ycbcr": True}, {}),
    ({"threshold": 0.3}, {}),
    ({"frequencies": 3}, {}),
]


def assert_refused_untouched(target, state, message):
    before = copy.deepcopy(target.state_dict())
    with pytest.raises(ValueError, match=message):
        target.load_state_dict(state)
    torch.testing.assert_close(target.state_dict(), before)


@pytest.mark.parametrize(("saved", "built"), PAIRS, ids=str)
def test_another_encoder_is_refused(saved, built, images):
    source, target = (convert(small_ann(), images, DCTEncoder(8, **options)) for options in (saved, built))
    assert_refused_untouched(target, source.state_dict(), "whiten|ycbcr|threshold|frequencies")
    source, target = (nn.Sequential(DCTEncoder(8, **options), nn.Linear(8, 2)) for options in (saved, built))
    assert_refused_untouched(target, source.state_dict(), "Build the encoder with those options")


@pytest.mark.parametrize("twin", [lambda net: net, dct_snn.from_network, dct_sj.from_network])
@pytest.mark.parametrize("change", [{"reset_mechanism": "zero"}, {"delay": False}, {"leak": 0.5}], ids=str)
def test_other_neurons_are_refused(twin, change, images):
    source, target = (convert(small_ann(), images, DCTEncoder(8), "paper") for _ in range(2))
    vars(source.named_layers()["5"]).update(change)
    state, target = twin(source).state_dict(), twin(target)
    assert_refused_untouched(target, state, "other neurons.*'_neurons'")
    del state["_neurons"]
    target.load_state_dict(state)


def test_other_steps_and_a_state_that_was_averaged_load(images):
    source, target = (convert(small_ann(), images, DCTEncoder(steps), anytime=True) for steps in (8, 4))
    target.load_state_dict({key: 0.999 * value + 0.001 * value for key, value in source.state_dict().items()})
    target.encoder = source.encoder
    torch.testing.assert_close(target(images), source(images), atol=0.02, rtol=0)


def test_a_released_state_that_whitened_is_refused_by_a_network_that_does_not():
    folder = ROOT / "tests" / "releases" / "release2"
    net = load(folder / "whitened.safetensors")
    net.encoder = DCTEncoder(4).calibrate(torch.rand(4, 3, 8, 8))
    with pytest.raises(ValueError, match="whiten=True"):
        net.load_state_dict(torch.load(folder / "whitened.state"))


def test_a_missing_bias_is_missing(net):
    state = net.state_dict()
    del state["layers.0.bias"]
    with pytest.raises(RuntimeError, match=r"Missing key.*layers\.0\.bias"):
        net.load_state_dict(state)


@pytest.mark.parametrize("signed", [False, True])
def test_signed_and_binary_neurons_do_not_stand_in_for_each_other(signed, images):
    source, target = (convert(small_ann(), images, signed=each) for each in (signed, not signed))
    assert_refused_untouched(target, source.state_dict(), f"signed={signed}")


def test_neurons_bring_the_steps_that_they_were_fitted_to(net, images):
    short = convert(small_ann(), images, DCTEncoder(4))
    short.load_state_dict(net.state_dict())
    with pytest.raises(ValueError, match="fitted to 16 steps"):
        short(images)


@pytest.mark.parametrize("schedule", [None, "cyclic"])
def test_an_encoder_without_a_schedule_takes_the_states(schedule, images):
    source, target = DCTEncoder(16, schedule=schedule), DCTEncoder(16)
    target.load_state_dict(source.state_dict())
    assert target(images).equal(source(images))
    assert copy.deepcopy(source)(images).equal(source(images))
