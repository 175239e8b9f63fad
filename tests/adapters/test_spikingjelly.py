import numpy as np
import pytest
import torch
from spikingjelly.activation_based import functional, layer, monitor, neuron, surrogate
from torch import nn

import dct_encode
from dct_encode.adapters import spikingjelly as dct_sj


def test_step_modes_reset_and_monitors(images):
    first, last = layer.Linear(192, 9), layer.Linear(9, 2)
    net = nn.Sequential(dct_sj.DCTEncoder(T=16), layer.Flatten(), first, dct_sj.lif(0.5), last, dct_sj.Accumulator())
    currents = first(dct_encode.spikegen(images, 16).flatten(2))
    spikes = dct_encode.LIF(0.5)(currents)
    expected = last(spikes).cumsum(0)
    for steps in (5, 16):
        torch.testing.assert_close(torch.stack([net(images) for _ in range(steps)]), expected[:steps])
        functional.reset_net(net)
    functional.set_step_mode(net, "m")
    inputs, outputs = monitor.InputMonitor(net, neuron.LIFNode), monitor.OutputMonitor(net, neuron.LIFNode)
    for given in (images, images.repeat(16, 1, 1, 1, 1)):
        torch.testing.assert_close(net(given), expected)
        functional.reset_net(net)
    assert outputs[0].equal(spikes)
    torch.testing.assert_close(inputs[0], currents)


def test_the_node_stays_on_the_stock_path():
    node = dct_sj.lif(0.7, step_mode="m", store_v_seq=True)
    assert type(node.surrogate_function) is surrogate.PiecewiseQuadratic
    for method in dir(neuron.LIFNode):
        if method.endswith("_forward") or method.startswith("neuronal_"):
            assert getattr(type(node), method) == getattr(neuron.LIFNode, method)
    node(torch.rand(5, 2))
    assert node.v_seq.shape == (5, 2)


def test_a_smaller_batch_starts_from_rest():
    node, x = dct_sj.lif(leak=0.5, step_mode="m"), torch.rand(9, 4, 50) * 2
    node(x)
    assert node(x[:, :3]).equal(dct_encode.LIF(leak=0.5)(x[:, :3]))


def test_the_encoder_reads_multi_step_input():
    encoder, flat = dct_sj.DCTEncoder(T=4, step_mode="m"), torch.rand(4, 20)
    assert encoder(flat).equal(encoder(flat.repeat(4, 1, 1)))
    assert encoder(torch.rand(4, 1, 8, 8)).shape == (4, 4, 1, 8, 8)
    with pytest.raises(ValueError, match="repeat one batch"):
        encoder(torch.zeros(5, 2, 1, 8, 8))


def test_the_encoder_goes_on_without_input_like_latency_encoder(images):
    encoder = dct_sj.DCTEncoder(T=4)
    assert torch.stack([encoder(images), encoder(), encoder()]).equal(dct_encode.spikegen(images, 4)[:3])
    encoder.reset()
    with pytest.raises(ValueError, match="no batch"):
        encoder()


def test_dropout_has_one_mask():
    dropped = dct_sj.Dropout(0.5, step_mode="m")(torch.ones(3, 2, 50))
    assert dropped[0].equal(dropped[2])
    assert dropped.unique().tolist() == [0, 2]


def test_from_network_in_single_step_mode(net, images):
    twin = dct_sj.from_network(net)
    expected = twin(images)
    functional.set_step_mode(twin, "s")
    assert twin(images).equal(expected)


def test_balancing_a_users_own_network_with_a_fused_lif_in_it(images):
    net = nn.Sequential(
        dct_sj.DCTEncoder(16),
        layer.Flatten(),
        layer.Linear(192, 9),
        neuron.IFNode(),
        layer.Linear(9, 9),
        dct_encode.LIF(),
    )
    functional.set_step_mode(net, "m")
    found = dct_encode.balance_thresholds(net, images, percentile=90)
    assert found["3"] == net[3].v_threshold == pytest.approx(np.percentile(net[:3](images).detach(), 90), 1e-4)
    assert found["5"] == pytest.approx(np.percentile(net[:5](images).detach(), 90), 1e-4)


@pytest.mark.parametrize(("options", "error"), [({"leak": 0}, ValueError), ({"learn_leak": True}, TypeError)])
def test_what_the_stock_node_cannot_do(options, error):
    with pytest.raises(error, match=r"dct_encode\.LIF"):
        dct_sj.lif(**options)


@pytest.mark.parametrize("dims", [None, 1, 2])
@pytest.mark.parametrize("sample", [(6, 64), (2, 6, 64)])
def test_a_shape_means_the_same_at_any_batch_size(dims, sample):
    x = torch.rand(9, *sample)
    expected = dct_encode.spikegen(x, 8, dims=dims)
    for count in (7, 8, 9):
        assert dct_sj.DCTEncoder(8, "m", dims=dims)(x[:count]).equal(expected[:, :count])


@pytest.mark.filterwarnings("error")
def test_the_user_says_what_is_ambiguous():
    x = torch.rand(16, 6, 64)
    repeated = x.repeat(8, 1, 1, 1)
    with pytest.raises(ValueError, match="repeated=True"):
        dct_sj.DCTEncoder(8, "m")(repeated)
    assert dct_sj.DCTEncoder(8, "m", repeated=True)(repeated).equal(dct_encode.spikegen(x, 8))
    assert dct_sj.DCTEncoder(8, "m", dims=1)(repeated).equal(dct_encode.spikegen(x, 8, dims=1))
    assert dct_sj.DCTEncoder(8, "m", repeated=False)(repeated).shape == (8, 8, 16, 6, 64)
    assert dct_sj.DCTEncoder(8, "m", repeated=False, dims=1)(torch.zeros(8, 6, 64)).shape == (8, 8, 6, 64)
    with pytest.raises(ValueError, match="repeat one batch"):
        dct_sj.DCTEncoder(8, "m", repeated=True)(x)


@pytest.mark.filterwarnings("error")
def test_a_model_that_repeats_the_first_step_is_warned_of(images):
    encoder = dct_sj.DCTEncoder(T=4)
    for steps in (1, 4, 1, 2, 1):  # Now and then is no sign.
        for _ in range(steps):
            encoder(images)
        functional.reset_net(encoder)
        functional.reset_net(encoder)
    encoder(images).repeat(4, 1, 1, 1, 1)
    with pytest.warns(UserWarning, match="only the first step"):
        functional.reset_net(encoder)


@pytest.mark.parametrize("leak", [0.9, 1])
@pytest.mark.parametrize("options", [{}, {"reset": "zero"}, {"reset": "zero", "delay": True}])
def test_every_form_of_lif_reaches_the_fused_operator(leak, options):
    pytest.importorskip("spikingjelly._ops", reason="SpikingJelly has these operators from 2.0 on")
    with torch.profiler.profile() as profile:
        dct_sj.lif(0.7, leak, step_mode="m", **options)(torch.rand(4, 2, 3, requires_grad=True))
    assert any(event.name.startswith("sj_") for event in profile.events())
