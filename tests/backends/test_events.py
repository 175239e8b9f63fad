"""Event-driven layers against torch's. With small whole weights no sum is rounded, so they must agree exactly."""

import itertools
import math

import pytest
import torch
from helpers import ROOT, gradients
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import prune
from torch.profiler import profile
from torch.utils.flop_counter import FlopCounterMode

from dct_encode import LIF, DCTEncoder, SpikingNetwork, analysis, load
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.backends.cpu import events, library, weights
from dct_encode.layers.arithmetic import Add, Affine, LockedDropout
from dct_encode.layers.integer import with_integer_weights
from dct_encode.layers.pooling import AvgPool2d
from dct_encode.layers.weighted import PositionwiseLinear, apply_weights
from dct_encode.network.graph import INPUT, Node
from dct_encode.torch_utils.modules import deep_copy


@pytest.fixture
def always(monkeypatch):
    """Events at any size and density, on two threads."""
    monkeypatch.setattr(weights, "BREAK_EVEN", dict.fromkeys(weights.BREAK_EVEN, math.inf))
    monkeypatch.setattr(weights, "TRANSPOSING_COST", 0)
    monkeypatch.setattr(events, "LISTED_INPUTS", 2**12)
    monkeypatch.setattr(library, "WORK_PER_THREAD", 2**10)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def chain(*layers, steps=6, ndim=4):
    names = itertools.pairwise([INPUT, *map(str, range(len(layers)))])
    nodes = [Node(name, layer, (source,)) for (source, name), layer in zip(names, layers, strict=True)]
    net = SpikingNetwork(DCTEncoder(steps, dims=max(1, ndim - 2)), nodes, ndim)
    for layer in layers:
        for parameter in () if isinstance(layer, LIF) else layer.parameters():
            parameter.data.random_(-2, 3)
    return net


def dense(net):
    twin = deep_copy(net)
    for layer in twin.layers:
        layer.register_forward_hook(lambda *call: None)
    return twin


@torch.backends.nnpack.flags(enabled=False)  # Its Winograd convolutions round.
def assert_exact(net, images):
    twin, results = dense(net).double(), []  # In float32, oneDNN itself gets some strided shapes wrong.
    with torch.no_grad():
        assert net.eval()(images).equal(twin.eval()(images).float())
    for each in (net.train(), twin.train()):
        torch.manual_seed(0)
        output = each(images)
        results.append((output.float(), gradients(output, list(each.parameters()))))
    assert results[0][0].equal(results[1][0])
    for found, expected in zip(results[0][1], results[1][1], strict=True):
        torch.testing.assert_close(found, expected.float(), atol=1e-4 * max(1, expected.abs().max()), rtol=0)


def small_net():
    return chain(
        *(nn.Conv2d(3, 32, 3, padding=1), LIF(4, 1), AvgPool2d(2), nn.Conv2d(32, 48, 3, padding=1), LIF(9, 0.5)),
        *(nn.Flatten(), nn.Linear(768, 5)),
    )


def torch_calls(work):
    work()  # A network's first call also runs an empty batch, for the layers' sizes.
    with profile() as run:
        work()
    return [event.name for event in run.events()]


sizes = st.tuples(st.integers(1, 4), st.integers(1, 4))
channels = st.sampled_from([1, 3, 16, 21, 48, 80, 112, 150])


@pytest.mark.usefixtures("always")
@settings(max_examples=50, phases=[Phase.generate], suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_any_convolution(data):
    torch.manual_seed(0)
    draw = data.draw
    first, second, kernel, side = draw(channels), draw(channels), draw(sizes), draw(st.sampled_from([1, 2, 4]))
    stride, padding = draw(st.just((1, 1)) | sizes), draw(st.tuples(st.integers(0, 4), st.integers(0, 2)))
    leak, delay = draw(st.sampled_from([1, 0.5, 0])), draw(st.booleans())
    net = chain(
        nn.Conv2d(2, first, 3, padding="same"),
        LIF(torch.randint(1, 5, (first,)), leak, delay=delay, initial=0.5, learn_threshold=draw(st.booleans())),
        *[AvgPool2d(side)] * (side > 1),
        *[LockedDropout(0.5, channels=True)] * draw(st.booleans()),
        nn.Conv2d(first, second, kernel, stride, padding, bias=draw(st.booleans())),
        LIF(3, leak, reset=draw(st.sampled_from(["subtract", "zero"]))),
        nn.Conv2d(second, 5, 1),
        steps=draw(st.integers(2, 7)),
    )
    net.checkpoint_steps = draw(st.sampled_from([None, 3]))
    if draw(st.booleans()):
        net.to(memory_format=torch.channels_last)
    size = [draw(st.integers(0, 6)) + side * each for each in kernel]
    assert_exact(net, torch.rand(draw(st.integers(1, 3)), 2, *size) * 2 - 1)


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("batch", [1, 5])
@pytest.mark.parametrize("checkpoint_steps", [None, 4])
@pytest.mark.parametrize(
    ("layers", "shape"),
    [
        (lambda: [nn.Linear(70, 300), LIF(5, 1), LockedDropout(0.5), nn.Linear(300, 7), LIF(), nn.Linear(7, 2)], (70,)),
        (lambda: [PositionwiseLinear(20, 33), LIF(4, 1), PositionwiseLinear(33, 3)], (5, 20)),
        (lambda: [nn.Conv1d(3, 20, 5, 2, 1), LIF(3, 1), nn.Conv1d(20, 16, 3), LIF(4, 0.5), nn.Flatten()], (3, 31)),
        (lambda: [nn.Conv2d(3, 16, 3), LIF(3, 1), AvgPool2d(2), nn.Flatten(), nn.Linear(144, 9)], (3, 9, 8)),
        (
            lambda: [
                nn.Conv2d(3, 16, 3),
                LIF(3, 1),
                Affine(torch.tensor(-0.5), torch.tensor(0.0)),
                nn.Conv2d(16, 4, 2),
            ],
            (3, 6, 6),
        ),
        (lambda: [nn.Conv2d(3, 16, 1), LIF(1, 1), AvgPool2d(16), nn.Conv2d(16, 4, 1)], (3, 16, 16)),
        (lambda: [nn.Conv2d(3, 8, 3, dilation=2), LIF(3, 1), nn.Conv2d(8, 4, 2, groups=2)], (3, 8, 8)),
    ],
)
def test_other_chains(layers, shape, checkpoint_steps, batch):
    net = chain(*layers(), ndim=len(shape) + 1)
    net.checkpoint_steps = checkpoint_steps
    assert_exact(net, torch.rand(batch, *shape) * 2 - 1)


@pytest.mark.usefixtures("always")
def test_one_stride_or_padding_stands_for_both_axes(images):
    assert_exact(chain(nn.Conv2d(3, 40, 3, (2,), (1,)), LIF(3, 1), nn.Conv2d(40, 20, 3, (1,), (2,))), images)


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("leak", [1, 0.5])
def test_the_inputs_gradient_comes_from_events(images, leak):
    net = chain(nn.Conv2d(3, 24, 3), LIF(3, 1), nn.Conv2d(24, 20, 3), LIF(6, leak), nn.Conv2d(20, 40, 1))
    assert_exact(net, images)
    assert "aten::convolution_backward" not in torch_calls(lambda: net(images).sum().backward())


@pytest.mark.usefixtures("always")
def test_spikes_that_two_layers_read(images):
    net = chain(nn.Conv2d(3, 16, 3), LIF(3, 1), nn.Conv2d(16, 20, 3, padding=1), nn.Conv2d(16, 20, 1), Add(), LIF(5, 1))
    net._wiring[3:5] = [("3", ("1",)), ("4", ("2", "3"))]
    assert_exact(net, images)


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("checkpoint_steps", [None, 4])
@pytest.mark.parametrize("pooled", [False, True])
def test_currents_that_neurons_and_a_shortcut_read(images, pooled, checkpoint_steps):
    pools = [AvgPool2d(2) if pooled else nn.Identity() for _ in range(2)]
    layers = nn.Conv2d(3, 20, 3), LIF(3, 1), pools[0], pools[1], nn.Conv2d(20, 20, 3, padding=1), Add(), LIF(5, 1)
    net = chain(*layers)
    net._wiring[3:6] = [("3", ("0",)), ("4", ("2",)), ("5", ("3", "4"))]
    net.checkpoint_steps = checkpoint_steps
    assert_exact(net, images)
    with torch.no_grad():
        assert not {"aten::add", "aten::convolution"} & set(torch_calls(lambda: net.step(images.sign())))


@pytest.mark.usefixtures("always")
@settings(max_examples=60, phases=[Phase.generate], suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_any_integer_convolution_on_any_input(data):
    """Counts at and beyond the ends of what bytes hold, and fractions, with the largest weights."""
    torch.manual_seed(0)
    draw = data.draw
    kernel, padding = draw(sizes), draw(st.tuples(st.integers(0, 3), st.integers(0, 3)))
    conv = nn.Conv2d(draw(channels), draw(channels), kernel, draw(sizes), padding)
    weight = torch.randint_like(conv.weight, *draw(st.sampled_from([(-127, 128), (127, 128), (-127, -126)])))
    layer = with_integer_weights(conv, weight, torch.randint_like(conv.bias, -999, 999), 8)
    low, high = draw(st.sampled_from([(-1, 1), (0, 4), (-128, -127), (126, 127), (-255, 0), (0, 300)]))
    size = [side + draw(st.integers(0, 5)) for side in kernel]
    x = torch.randint(low, high + 1, (draw(st.integers(1, 7)), draw(st.integers(1, 3)), conv.in_channels, *size))
    x = draw(st.sampled_from([x.float(), x.clamp(-128, 127).to(torch.int8), x / 2]))
    expected = apply_weights(conv, x.flatten(0, 1).double(), weight.double(), layer.bias.double())
    if expected.abs().max() < 2**23:
        stage = weights.weight_stage(Node("conv", layer, (INPUT,)))
        assert stage.run([x], {}).flatten(0, 1).equal(expected.float())


@pytest.mark.usefixtures("always")
def test_weights_never_go_stale(images):
    net = small_net()
    optimizer = torch.optim.SGD(net.parameters(), 1)

    def step():
        for parameter in net.parameters():
            parameter.grad = torch.randint_like(parameter, -1, 2)
        optimizer.step()

    for change in (
        step,
        lambda: net.load_state_dict(small_net().state_dict()),
        lambda: net.layers[3].weight.data[:9].neg_(),
        lambda: net.layers[3].weight.detach().numpy().__imul__(2),
        lambda: prune.random_unstructured(net.layers[3], "weight", 0.5),
    ):
        with torch.no_grad():
            before = net(images)
            change()
            assert net(images).equal(dense(net)(images))
            assert not net(images).equal(before)


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", [(0, 0), (17, 37)])
@pytest.mark.parametrize("training", [False, True])
def test_a_bad_weight_shows_even_where_no_spike_meets_it(bad, place, training):
    net = chain(nn.Linear(38, 18), ndim=2)
    net.layers[0].weight.data[place] = bad
    with torch.set_grad_enabled(training):
        assert net(torch.zeros(2, 38)).isnan().sum(0).nonzero().flatten().tolist() == [place[0]]


@pytest.mark.usefixtures("always")
def test_watchers_and_wrong_shapes_get_torchs_layers(images):
    net = small_net()
    with FlopCounterMode(display=False) as counter:
        net(images)
    assert counter.get_total_flops() == 2 * 6 * 24 * (64 * 27 * 32 + 16 * 288 * 48 + 768 * 5)
    with pytest.raises(RuntimeError, match="channels"):
        net(images[:, :2])
    assert net(images[:0]).shape == (0, 5)


def test_the_density_decides():
    net = chain(nn.Conv2d(64, 64, 3), LIF(), steps=4)
    for share, by_torch in ((0.02, False), (1, True)):
        x = (torch.rand(4, 64, 12, 12) < share).float()
        assert ("aten::convolution" in torch_calls(lambda x=x: net(x).sum().backward())) == by_torch


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("adapter", [dct_snn, dct_sj], ids=["snntorch", "spikingjelly"])
def test_a_frameworks_neurons_get_events_unless_a_gradient_may_be_needed(adapter, images):
    net = small_net()
    twin = adapter.from_network(net)
    assert "aten::convolution" in torch_calls(lambda: twin(images))
    expected = twin(images)
    with torch.no_grad():
        assert "aten::convolution" not in torch_calls(lambda: twin(images))
        torch.testing.assert_close(twin(images), expected)


@torch.no_grad()
def test_the_shipped_network_runs_on_events_in_any_batch():
    net = load(ROOT / "examples" / "weights" / "cifar10.safetensors")
    x = nn.functional.interpolate(torch.rand(6, 3, 4, 4) * 2 - 1, size=32, mode="bilinear")
    assert torch_calls(lambda: net(x)).count("aten::convolution") <= 1
    torch.testing.assert_close(net(x), dense(net)(x), atol=0.1, rtol=0)
    torch.testing.assert_close(net(x[:1]), net(x)[:1], atol=0.1, rtol=0)
    torch.testing.assert_close(analysis.early_exit(net, x, 1)[0], net(x), atol=0.1, rtol=0)


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("kernels_on", [False, True])
def test_autocast_keeps_the_kernels_and_rounds_only_what_torch_computes(images, kernels_on, monkeypatch):
    if not kernels_on:
        monkeypatch.undo()
    net = small_net()
    expected = net(images)
    with torch.autocast("cpu"):
        found = net(images)
        with torch.no_grad():
            assert "aten::avg_pool2d" not in torch_calls(lambda: net(images))
            assert (net(images) - expected).norm() < 0.03 * expected.norm()
    assert found.dtype == torch.bfloat16
    assert (found - expected).norm() < 0.03 * expected.norm()
    for ours, theirs in zip(*(gradients(each, list(net.parameters())) for each in (found, expected)), strict=True):
        assert (ours - theirs).norm() < 0.1 * theirs.norm()
