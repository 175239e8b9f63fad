"""A call replays the plan of the one before, until a layer changes."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
from torch import nn

import dct_encode
from dct_encode.backends.cpu import fusion, library, weights


def first(net, kind):
    return next(layer for layer in net.layers if isinstance(layer, kind))


def neurons(net):
    return next(layer for layer in net.layers if hasattr(layer, "threshold"))


def new_weight(net):
    conv = first(net, nn.Conv2d)
    conv.weight = nn.Parameter(conv.weight.flip(0), conv.weight.requires_grad)


def new_layer(net):
    index = list(net.layers).index(neurons(net))
    net.layers[index] = dct_encode.LIF(0.1)


def halve_leak(layer):
    layer.leak = 0.5 if layer.threshold.is_floating_point() else torch.tensor(2048, dtype=torch.int32)


CHANGES = {
    "weight in place": lambda net: first(net, nn.Conv2d).weight.neg_(),
    "weight through data": lambda net: first(net, nn.Conv2d).weight.data.neg_(),
    "bias through numpy": lambda net: first(net, nn.Conv2d).bias.detach().numpy().fill(0),
    "threshold through data": lambda net: neurons(net).threshold.data.mul_(2),
    "new weight": new_weight,
    "new layer": new_layer,
    "leak": lambda net: halve_leak(neurons(net)),
    "hook": lambda net: neurons(net).register_forward_hook(lambda layer, inputs, output: output * 0),
    "mode": lambda net: net.train(),
}


@pytest.mark.parametrize(
    ("change", "bits"), [*((each, None) for each in CHANGES), *((each, 8) for each in CHANGES if each != "mode")]
)
@torch.no_grad()
def test_a_change_takes_effect(net, images, change, bits, monkeypatch):
    monkeypatch.setitem(weights.BREAK_EVEN, library.vector_bytes(), 100)
    net = dct_encode.quantize(net, images, progress=False) if bits else net
    before = net(images)
    CHANGES[change](net)
    outputs = []
    for each in (net, copy.deepcopy(net)):
        torch.manual_seed(0)
        outputs.append(each(images))
    assert outputs[0].equal(outputs[1])
    assert not outputs[0].equal(before)


@torch.no_grad()
def test_a_second_call_plans_nothing_and_leaves_no_trace(images, net, monkeypatch):
    net = copy.deepcopy(net)
    size = len(pickle.dumps(net))
    expected = net(images)
    monkeypatch.delattr(fusion, "_stages")
    assert net(images).equal(expected)
    assert len(pickle.dumps(net)) == size
    layer = weakref.ref(net.layers[0])
    del net
    gc.collect()
    assert layer() is None


@torch.no_grad()
def test_a_kept_plan_lets_torch_swap_the_weights(net, images):
    before = net(images)
    weight = first(net, nn.Conv2d).weight
    torch.utils.swap_tensors(weight, nn.Parameter(-weight))
    assert not net(images).equal(before)
