"""A new kind of neuron needs one file, and a subclass of `LIF` runs as written or is refused by name."""

from typing import NamedTuple

import pytest
import torch
from snntorch import utils
from spikingjelly.activation_based import functional
from torch import nn

import dct_encode
from dct_encode import LIF, DCTEncoder, analysis, convert
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.export import to_nir
from dct_encode.neuron.base import NEURON_KINDS, Neuron
from dct_encode.neuron.lif import lif_step

both = pytest.mark.parametrize("adapter", [dct_snn, dct_sj], ids=["snntorch", "spikingjelly"])


class RefractoryState(NamedTuple):
    membrane: torch.Tensor
    resting: torch.Tensor


class Refractory(Neuron):
    """Ignores its input in the step after a spike."""

    State = RefractoryState
    tensor_names = ("threshold",)

    def __init__(self, threshold, fused=True):
        super().__init__()
        self.register_buffer("threshold", torch.as_tensor(threshold))

    @staticmethod
    def step(current, state, threshold):
        membrane = (state.membrane + current) * (1 - state.resting)
        spike = (membrane > threshold).to(current.dtype)
        return spike, RefractoryState(membrane, spike)

    def constants(self, current):
        return self.threshold

    def initial_state(self, current, constants):
        return RefractoryState(current.new_zeros(()), current.new_zeros(()))


class OwnStep(LIF):
    @staticmethod
    def step(current, state, constants):
        return lif_step(3 * current, state, constants)


class OwnAdvance(LIF):
    def advance(self, x, state):
        return super().advance(3 * x, state)


class OwnForwardWithState(LIF):
    def forward(self, x, **kwargs):
        return super().forward(3 * x, **kwargs)


class OwnForward(LIF):
    def forward(self, x):
        return super().forward(3 * x)


class DropsTheState(LIF):
    def forward(self, x, **kwargs):
        return super().forward(3 * x)


def network_with(neurons, images):
    ann = nn.Sequential(nn.Flatten(), nn.Linear(192, 9), nn.ReLU(), nn.Linear(9, 3))
    net = convert(ann, images, DCTEncoder(6), reset="zero", progress=False)
    net.layers[2] = neurons
    return net


def by_hand(net, neurons, images):
    return net.layers[3](neurons(net.layers[1](net.encoder(images).flatten(2))))


def assert_runs_in(adapter, net, images, expected):
    torch.testing.assert_close(adapter.from_network(net)(images), expected.mean(0))
    native = adapter.to_native(net)
    for _ in range(2):
        torch.testing.assert_close(torch.stack([native(step) for step in net.encoder(images)]), expected)
        (utils.reset if adapter is dct_snn else functional.reset_net)(native)


@both
def test_a_new_kind_works_everywhere(adapter, images, monkeypatch, tmp_path):
    monkeypatch.setitem(NEURON_KINDS, "Refractory", Refractory)
    net = network_with(Refractory(0.3), images)
    expected = by_hand(net, Refractory(0.3), images)
    assert_runs_in(adapter, net, images, expected)
    dct_encode.save(adapter.from_network(net), tmp_path / "net")
    torch.testing.assert_close(dct_encode.load(tmp_path / "net").outputs(images), expected)
    torch.testing.assert_close(analysis.early_exit(net, images, 1)[0], expected.mean(0))
    spikes = Refractory(0.3)(net.layers[1](net.encoder(images).flatten(2))).sum() / len(images)
    native = adapter.to_native(net)
    watched = analysis.energy(native, images, run=lambda x: [native(step) for step in net.encoder(x)])
    assert analysis.energy(net, images).spikes == pytest.approx(float(spikes)) == watched.spikes
    with pytest.raises(ValueError, match=r"\(Refractory\).*dynamics"):
        to_nir(net, images)


@both
@pytest.mark.parametrize("kind", [OwnStep, OwnAdvance, OwnForwardWithState])
def test_a_subclass_runs_as_written(adapter, kind, images):
    net = network_with(kind(reset="zero"), images)
    expected = by_hand(net, lambda x: LIF(reset="zero")(3 * x), images)
    assert not torch.allclose(expected, by_hand(net, LIF(reset="zero"), images))
    torch.testing.assert_close(net.outputs(images), expected)
    assert_runs_in(adapter, net, images, expected)


@both
@pytest.mark.parametrize("kind", [OwnForward, DropsTheState])
def test_a_forward_without_state_runs_whole_and_is_refused_in_steps(adapter, kind, images):
    net = network_with(kind(), images)
    torch.testing.assert_close(net.outputs(images), by_hand(net, lambda x: LIF()(3 * x), images))
    spikes = net.encoder(images)
    with pytest.raises(ValueError, match=kind.__name__):
        net.step(spikes[1], net.step(spikes[0])[1])
    with pytest.raises(ValueError, match=kind.__name__):
        list(map(adapter.to_native(net), spikes))


@pytest.mark.parametrize("kind", [OwnStep, OwnAdvance, OwnForward])
def test_files_refuse_a_subclass_by_name(kind, images, tmp_path):
    net = network_with(kind(reset="zero"), images)
    with pytest.raises(ValueError, match=kind.__name__):
        to_nir(net, images)
    with pytest.raises(ValueError, match=kind.__name__):
        dct_encode.save(net, tmp_path / "net")
