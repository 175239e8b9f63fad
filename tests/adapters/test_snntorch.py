import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import snntorch as snn
import torch
from helpers import gradients
from snntorch import utils
from torch import nn

import dct_encode
from dct_encode.adapters import snntorch as dct_snn


def test_sequential_under_utils_reset(images):
    first, last = nn.Linear(192, 9), nn.Linear(9, 2)
    net = nn.Sequential(
        dct_snn.DCTEncoder(16), nn.Flatten(), first, dct_snn.lif(0.5, init_hidden=True), last, dct_snn.Accumulator()
    )
    expected = last(dct_encode.LIF(0.5)(first(dct_encode.spikegen(images, 16).flatten(2)))).cumsum(0)
    for model in (net, copy.deepcopy(net)):
        for steps, count in ((5, 24), (16, 24), (16, 3)):
            utils.reset(model)
            outputs = torch.stack([model(images[:count]) for _ in range(steps)])
            outputs.sum().backward()
            torch.testing.assert_close(outputs, expected[:steps, :count])


def test_dropout_keeps_its_mask_until_a_reset():
    net, x = nn.Sequential(dct_snn.Dropout(0.5)), torch.ones(4, 100)
    first = net(x)
    assert first.unique().tolist() == [0, 2]
    assert net(x).equal(first)
    utils.reset(net)
    assert not net(x).equal(first)
    assert net(x[:3]).shape == (3, 100)
    assert net.eval()(x).equal(x)


def test_accumulator_with_explicit_mem():
    total = dct_snn.Accumulator()
    assert total(torch.full((1, 1), 5.0), total(torch.full((1, 1), 2.0), total.reset_mem())).item() == 7


def test_a_learned_leak_has_the_gradient_of_lif():
    x, leaky, lif = torch.rand(20, 3, 4), dct_snn.lif(learn_leak=True), dct_encode.LIF(learn_leak=True)
    spikes = torch.stack([leaky(current)[0] for current in x])
    torch.testing.assert_close(gradients(spikes, leaky.beta), gradients(lif(x), lif.leak))


def test_balancing_a_users_own_network(images):
    net = nn.Sequential(
        nn.Flatten(),
        nn.Linear(192, 9),
        nn.Sequential(snn.Leaky(0.9, threshold=1, init_hidden=True)),
        nn.Linear(9, 9),
        snn.Leaky(0.9, init_hidden=True),
        dct_snn.Accumulator(),
    )
    encoder = dct_encode.DCTEncoder(16)
    with pytest.raises(ValueError, match="run="):
        dct_encode.balance_thresholds(net, images)
    found = dct_encode.balance_thresholds(net, images, lambda x: [net(step) for step in encoder(x)], batch_size=8)
    current = net[1](encoder(images).flatten(2)).detach()
    second = net[3](dct_encode.LIF(found["2.0"], 0.9)(current)).detach()
    assert found == pytest.approx({"2.0": np.percentile(current, 99.9), "4": np.percentile(second, 99.9)}, 1e-4)
    assert net[2][0].threshold.item() == pytest.approx(found["2.0"])


LAYERS = [dct_snn.lif, lambda: dct_snn.DCTEncoder(4), dct_snn.Dropout, dct_snn.Accumulator]


@pytest.mark.parametrize("build", LAYERS)
def test_layers_and_their_copies_are_freed(build):
    def use():
        layer = build()
        layer(torch.rand(2, 8))
        return [weakref.ref(each) for each in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)))]

    sizes = []
    for _ in range(3):
        references = use()
        gc.collect()
        assert [reference() for reference in references] == [None] * 3
        sizes.append(len(snn.SpikingNeuron.instances))
    assert sizes[0] == sizes[2]
    utils.reset(nn.Sequential(build()))


def test_a_pickled_accumulator_goes_on_and_is_reset():
    total = dct_snn.Accumulator()
    total(torch.ones(1, 1))
    restored = pickle.loads(pickle.dumps(total))
    assert restored(torch.ones(1, 1)).item() == 2
    utils.reset(nn.Sequential(restored))
    assert restored(torch.ones(1, 1)).item() == 1
