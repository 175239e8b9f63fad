"""A network merges neurons with the layers after them, and only its speed and memory may show it."""

import copy
import itertools

import pytest
import torch
from helpers import gradients
from torch import nn
from torch.nn.modules.module import register_module_forward_hook

import dct_encode
from dct_encode import LIF, DCTEncoder, SpikingNetwork, dispatch
from dct_encode.backends.cpu import library, weights
from dct_encode.layers.arithmetic import Add, LockedDropout
from dct_encode.layers.pooling import AvgPool2d, Mean
from dct_encode.network.graph import INPUT, Node


def neurons(channels, delay=False):
    thresholds, initial = torch.rand(2, channels) / 2 + 0.1
    return LIF(thresholds, 0.9, delay=delay, initial=initial, learn_threshold=True, learn_leak=True)


def network(*middle, channels=16, delay=False):
    """A convolution and its neurons, `middle`, and a small classifier."""
    layers = [nn.Conv2d(3, channels, 3, padding=1), neurons(channels, delay), *middle, Mean((2, 3), False)]
    layers += [nn.Linear(channels, 7), neurons(7, delay), LockedDropout(0.3), nn.Linear(7, 4)]
    names = [INPUT, *map(str, range(len(layers)))]
    nodes = [
        Node(name, layer, (source,)) for (source, name), layer in zip(itertools.pairwise(names), layers, strict=True)
    ]
    return SpikingNetwork(DCTEncoder(11), nodes, image_ndim=4)


def assert_equals_separate_layers(net, images):
    separate = copy.deepcopy(net)
    separate.checkpoint_steps = None
    for layer in separate.layers:
        layer.register_forward_hook(lambda *call: None)
    results = []
    for each in (net, separate):
        torch.manual_seed(0)
        logits = each(images)
        results.append((logits, gradients(logits, list(each.parameters()))))
    assert all(grad.any() for grad in results[1][1])
    with torch.no_grad():
        torch.testing.assert_close(net.eval()(images), separate.eval()(images), atol=1e-5, rtol=1e-4)
    torch.testing.assert_close(*results, atol=1e-5, rtol=1e-4)


def saved_bytes(net, images):
    sizes = {}
    with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.update({x.data_ptr(): x.nbytes}) or x, lambda x: x):
        net(images)
    return sum(sizes.values())


@pytest.mark.parametrize("delay", [False, True])
@pytest.mark.parametrize("checkpoint_steps", [None, 5])
@pytest.mark.parametrize(
    "middle",
    [
        lambda: [AvgPool2d(2)],
        lambda: [AvgPool2d((4, 4)), LockedDropout(0.2)],
        lambda: [nn.Conv2d(32, 32, 3, 2, 2, dilation=2, groups=2, bias=False)],
        lambda: [LockedDropout(0.3), nn.Conv2d(32, 32, 3, padding="same")],
        lambda: [LockedDropout(0.3, channels=True), nn.Conv2d(32, 32, 1)],
    ],
)
def test_merged_layers_equal_separate_ones(middle, checkpoint_steps, delay):
    net = network(*middle(), channels=32, delay=delay)
    net.checkpoint_steps = checkpoint_steps
    assert_equals_separate_layers(net, torch.rand(5, 3, 12, 20))


@pytest.mark.parametrize(
    ("layer", "channels", "size"),
    [
        (lambda: AvgPool2d(2), 6, (8, 8)),
        (lambda: AvgPool2d(2), 16, (8, 7)),
        (lambda: AvgPool2d(3), 16, (6, 6)),
        (lambda: AvgPool2d((2, 4)), 16, (8, 8)),
        (lambda: AvgPool2d(2, 1), 16, (8, 8)),
        (lambda: AvgPool2d(2, padding=1), 16, (8, 8)),
        (lambda: AvgPool2d(2, divisor_override=3), 16, (8, 8)),
        (lambda: nn.Conv2d(16, 16, 3, padding=1, padding_mode="reflect"), 16, (8, 8)),
    ],
)
def test_layers_that_the_kernel_does_not_cover(layer, channels, size):
    assert_equals_separate_layers(network(layer(), channels=channels), torch.rand(5, 3, *size))


def test_spikes_with_a_second_reader(images):
    net = network(nn.Conv2d(16, 16, 1), Add())
    net._wiring[3] = ("3", ("1", "2"))
    assert_equals_separate_layers(net, images)


def test_currents_with_a_second_reader(images):
    net = network(nn.Conv2d(16, 16, 1), nn.Conv2d(16, 16, 1), Add())
    net.layers.insert(1, net.layers.pop(3))
    net._wiring[1:5] = [("1", ("0",)), ("2", ("0",)), ("3", ("2",)), ("4", ("1", "3"))]
    assert_equals_separate_layers(net, images)


def test_neurons_that_end_within_a_vector():
    assert_equals_separate_layers(network(nn.Conv2d(5, 5, 1), channels=5), torch.rand(1, 3, 1, 205))


@pytest.mark.parametrize("checkpoint_steps", [None, 5])
def test_a_retained_graph_gives_the_same_gradients_again(images, checkpoint_steps):
    net = network(nn.Conv2d(16, 16, 3, padding=1), neurons(16), AvgPool2d(2))
    net.checkpoint_steps = checkpoint_steps
    loss, leaves = net(images).square().sum(), list(net.parameters())
    first = torch.autograd.grad(loss, leaves, retain_graph=True)
    torch.testing.assert_close(torch.autograd.grad(loss, leaves), first)


@pytest.mark.parametrize("middle", [lambda: AvgPool2d(2), lambda: nn.Conv2d(16, 16, 1)])
@pytest.mark.parametrize("checkpoint_steps", [None, 5])
def test_a_hook_that_stores_equal_tensors_once_gets_the_right_gradients(images, middle, checkpoint_steps):
    net, stored = network(middle()).eval(), []
    net.layers[1].train()
    net.checkpoint_steps = checkpoint_steps

    def store(x):
        twin = next((each for each in stored if each.shape == x.shape and each.equal(x)), None)
        stored.append(x if twin is None else twin)
        return stored[-1]

    expected = gradients(net(images) + net(images), list(net.parameters()))
    with torch.autograd.graph.saved_tensors_hooks(store, lambda x: x):
        logits = net(images) + net(images)
    torch.testing.assert_close(gradients(logits, list(net.parameters())), expected)


def test_training_keeps_spikes_as_bytes(images):
    net = network(nn.Conv2d(16, 16, 3, padding=1))
    merged = saved_bytes(net, images)
    net.layers[1].register_forward_hook(lambda *call: None)
    assert saved_bytes(net, images) - merged >= 3 * 0.9 * 11 * len(images) * 16 * 8 * 8


@pytest.mark.parametrize(
    "register",
    [
        nn.Module.register_forward_hook,
        nn.Module.register_forward_pre_hook,
        nn.Module.register_full_backward_hook,
        nn.Module.register_full_backward_pre_hook,
        lambda layer, hook: register_module_forward_hook(hook),
    ],
)
def test_a_hook_is_called_once(images, register):
    net = network(AvgPool2d(2))
    for layer in (*net.layers[1:3], *net.layers[-3:]):
        seen = []
        with register(layer, lambda module, *call, seen=seen: seen.append(module)):
            net(images).sum().backward()
        assert seen.count(layer) == 1


def test_a_replaced_forward_is_called(images):
    net = network()
    net.layers[-1].forward = lambda x: x.new_ones(len(x), 4)
    assert net(images).eq(1).all()


def test_the_backward_pass_uses_the_weights_of_the_forward_pass(images):
    net = network().eval()
    other = {name: (value * 1.5).detach().requires_grad_() for name, value in net.named_parameters()}
    expected = gradients(torch.func.functional_call(net, other, images), list(other.values()))
    net.train().layers[-2].eval()
    torch.testing.assert_close(
        gradients(torch.func.functional_call(net, other, images), list(other.values())), expected
    )

    logits = net(images)
    nn.init.zeros_(net.layers[-1].weight)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        logits.sum().backward()


def test_training_under_autocast(images):
    net = network(AvgPool2d(2))
    with torch.autocast("cpu"):
        logits = net(images)
    assert all(grad.any() for grad in gradients(logits, list(net.parameters())))


@pytest.mark.parametrize("options", [{"signed": True}, {"anytime": True}, {"recipe": "phase"}], ids=str)
@pytest.mark.parametrize("bits", [None, 8])
@pytest.mark.filterwarnings("ignore:The converted network")
def test_a_resnet_with_max_pooling_runs_through_the_kernels(options, bits, monkeypatch):
    from torchvision.models.resnet import BasicBlock, ResNet

    ann, images = ResNet(BasicBlock, [2, 1, 1, 1], 5).eval(), torch.rand(3, 3, 30, 34)
    ann.layer3, ann.layer4, ann.fc = nn.Identity(), nn.Identity(), nn.Linear(128, 5)
    encoder = {} if "recipe" in options else {"encoder": dct_encode.DCTEncoder(4)}
    net = dct_encode.convert(ann, images, progress=False, **encoder, **options)
    net = dct_encode.quantize(net, images, progress=False) if bits else net
    for parameter in () if bits else net.parameters():  # Sums of these do not depend on their order.
        parameter.data = (parameter.data * 256).round() / 256
    monkeypatch.setitem(weights.BREAK_EVEN, library.vector_bytes(), 100)
    with torch.no_grad():
        net(images)
        with torch.profiler.profile() as profile:
            found = net.outputs(images)
        monkeypatch.setattr(dispatch, "BACKENDS", [])
        expected = net.outputs(images)
    calls = {event.name for event in profile.events()}
    assert "aten::convolution" not in calls
    if bits:
        assert found.equal(expected)
    else:
        assert (found - expected).norm() < 0.05 * expected.norm()
