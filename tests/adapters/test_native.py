"""`to_native`, with each framework's own tools."""

import copy
import pickle

import pytest
import snntorch as snn
import torch
import torch.nn.functional as F
from helpers import gradients, small_ann
from snntorch import functional as SF
from snntorch import utils
from spikingjelly.activation_based import functional, layer, monitor, neuron
from torch import nn
from wirings import WIRINGS, Model

import dct_encode
from dct_encode import DCTEncoder, analysis
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj


def stepwise(native, spikes):
    return torch.stack([native(step) for step in spikes])


def in_multi_step_mode(native, spikes):
    functional.set_step_mode(native, "m")
    return native(spikes)


WAYS = {
    "snntorch": (dct_snn, stepwise, utils.reset),
    "single-step": (dct_sj, stepwise, functional.reset_net),
    "multi-step": (dct_sj, in_multi_step_mode, functional.reset_net),
}
ways = pytest.mark.parametrize("way", WAYS)


@ways
@pytest.mark.parametrize("options", [{}, {"recipe": "paper"}, {"reset": "zero"}, {"signed": True}], ids=str)
@pytest.mark.parametrize("build", [small_ann, lambda: Model(WIRINGS["residual"])], ids=["chain", "branches"])
def test_outputs_gradients_and_state(way, options, build, images):
    adapter, run, reset = WAYS[way]
    x = images.double()
    net = dct_encode.convert(build().double(), x, DCTEncoder(8), **options)
    native, spikes, expected = adapter.to_native(net), net.encoder(x), net.outputs(x)
    for part in native.modules():  # In eval mode, SpikingJelly 0.0.0.0.14's own neurons pass no gradient.
        part.training = hasattr(part, "v_threshold")
    found = torch.cat([run(native, spikes[:3]), run(native, spikes[3:])])
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(gradients(found, list(native.parameters())), gradients(expected, list(net.parameters())))
    assert not torch.allclose(run(native, spikes), expected)
    for count in (24, 5):
        reset(native)
        torch.testing.assert_close(run(native, spikes[:, :count]), expected[:, :count])
    for twin in (copy.deepcopy(fresh := adapter.to_native(net)), pickle.loads(pickle.dumps(fresh))):
        torch.testing.assert_close(run(twin, spikes), expected)


@ways
def test_it_trains_as_in_the_tutorials(way, net, images):
    adapter, run, reset = WAYS[way]
    native, labels = adapter.to_native(net).train(), (images[:, 0].mean((1, 2)) > 0).long()
    optimizer, spikes, before = torch.optim.Adam(native.parameters(), 0.02), net.encoder(images), net(images)
    loss = SF.ce_rate_loss() if adapter is dct_snn else lambda outputs, labels: F.cross_entropy(outputs.mean(0), labels)
    for _ in range(50):
        reset(native)
        optimizer.zero_grad()
        loss(run(native, spikes), labels).backward()
        optimizer.step()
    reset(native)
    assert SF.accuracy_rate(run(native.eval(), spikes).detach(), labels) > 0.85
    assert net(images).equal(before)


def test_stock_classes_where_they_are_exact(images):
    ann = nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(36, 2))
    net = dct_encode.convert(ann, images, reset="zero")
    assert [type(each) for each in dct_snn.to_native(net)] == [
        nn.Conv2d,
        snn.Leaky,
        nn.AvgPool2d,
        nn.Flatten,
        nn.Linear,
    ]
    in_jelly = [layer.Conv2d, neuron.IFNode, layer.AvgPool2d, layer.Flatten, layer.Linear]
    assert [type(each) for each in dct_sj.to_native(net)] == in_jelly


def test_spikingjellys_monitor(net, images):
    native = dct_sj.to_native(net)
    fired = monitor.OutputMonitor(native, neuron.IFNode)
    in_multi_step_mode(native, net.encoder(images))
    rates = analysis.energy(net, images).spike_rates
    assert [each.sum(0).mean().item() for each in fired.records] == pytest.approx([rates["2"], rates["5"]], 1e-2)


@ways
def test_energy_of_a_native_network_is_that_of_ours(way, net, images):
    adapter, run, _ = WAYS[way]
    ann = nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(36, 7), nn.Linear(7, 2))
    for each in (net, dct_encode.convert(ann, images)):
        native, expected = adapter.to_native(each), analysis.energy(each, images)
        found = analysis.energy(native, images.split(10), run=lambda x: run(native, each.encoder(x)))  # noqa: B023
        assert found.spike_rates == pytest.approx(expected.spike_rates, 1e-2)
        for name in ("ann_pj", "synaptic_ops", "spikes", "neuron_updates"):
            assert getattr(found, name) == pytest.approx(getattr(expected, name), 1e-2), name
        assert found.multiplications == expected.multiplications


@ways
@pytest.mark.filterwarnings("error")
def test_images_in_place_of_spikes_warn_once(way, net, images):
    adapter, run, _ = WAYS[way]
    native = adapter.to_native(net)
    run(native, net.encoder(images))
    with pytest.warns(UserWarning, match=r"no encoder.*net\.encoder\(images\)"):
        run(native, images[None])
    run(native, images[None])
