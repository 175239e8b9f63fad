import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import snntorch
import torch
from helpers import gradients, small_ann
from spikingjelly.activation_based import neuron
from torch.nn.utils import prune

import dct_encode
from dct_encode import LIF, analysis
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

both = pytest.mark.parametrize("adapter", [dct_snn, dct_sj], ids=["snntorch", "spikingjelly"])


def explicit_mem(**options):
    leaky = dct_snn.lif(**options)

    def run(x):
        mem, spikes = leaky.reset_mem(), []
        for current in x:
            spike, mem = leaky(current, mem)
            spikes.append(spike)
        return torch.stack(spikes)

    return leaky, run


def stepwise(layer):
    return layer, lambda x: torch.stack([layer(current) for current in x])


NEURONS = {
    "explicit mem": explicit_mem,
    "init_hidden": lambda **options: stepwise(dct_snn.lif(**options, init_hidden=True)),
    "single-step": lambda **options: stepwise(dct_sj.lif(**options)),
    "multi-step": lambda **options: (dct_sj.lif(**options, step_mode="m"),) * 2,
}


@pytest.mark.parametrize("kind", NEURONS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"threshold": 0.7, "delay": True},
        {"leak": 1, "gamma": 1},
        {"threshold": 0.7, "reset": "zero"},
        {"threshold": [0.5, 1, 2], "leak": 1, "reset": "zero", "delay": True, "learn_threshold": True},
        {"threshold": [0.5, 1, 2], "leak": 0.75, "learn_threshold": True},
    ],
)
def test_spikes_and_gradients_are_those_of_lif(kind, dtype, options):
    x = (torch.randn(48, 2, 3, 5, dtype=dtype) * 0.5 + 0.2).requires_grad_()
    lif, (layer, run) = LIF(**options), NEURONS[kind](**options)
    expected, found = lif(x), run(x)
    assert found.dtype == dtype
    assert found.equal(expected)
    torch.testing.assert_close(
        gradients(found, [x, *layer.parameters()]), gradients(expected, [x, *lif.parameters()]), atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("kind", NEURONS)
@pytest.mark.parametrize(
    "options", [{"leak": 1}, {}, {"threshold": 0.7}, {"threshold": 0.5, "leak": 0.5}, {"leak": 1, "reset": "zero"}]
)
@pytest.mark.parametrize("training", [True, False])
def test_reaching_the_threshold_is_not_enough(kind, options, training):
    x = torch.tensor([1, 0.5, 0.25]).expand(12, 1, 3) * options.get("threshold", 1)
    layer, run = NEURONS[kind](**options)
    layer.train(training)
    assert run(x).equal(LIF(**options)(x))


@pytest.mark.parametrize("kind", NEURONS)
def test_half_precision_currents(kind):
    x = (torch.rand(100, 2, 20) / 10).bfloat16()
    assert NEURONS[kind]()[1](x).float().equal(LIF()(x.float()))


@both
def test_triangle(adapter):
    excess = torch.tensor([-3.0, -1, 0, 1], requires_grad=True)
    spikes = pickle.loads(pickle.dumps(adapter.triangle(2.0)))(excess)
    spikes.sum().backward()
    assert spikes.tolist() == [0, 0, 0, 1]
    assert excess.grad.tolist() == pytest.approx([0, 0.075, 0.15, 0.075])


@both
def test_the_encoder_layer_steps_through_each_batch(adapter, images):
    layer = adapter.DCTEncoder(4, block_size=2)
    for batch in (images, -images, images[:5]):
        assert torch.stack([layer(batch.clone()) for _ in range(4)]).equal(dct_encode.spikegen(batch, 4, block_size=2))


@both
@pytest.mark.parametrize("options", [{}, {"schedule": "cyclic"}, {"whiten": "auto", "on_off": True}], ids=str)
@pytest.mark.parametrize("shape", [(3, 8, 8), (2, 3, 8, 8)])
def test_the_encoder_layer_keeps_its_charge_when_the_frame_changes(adapter, options, shape):
    frames = torch.rand(6, *shape)
    frames[1:3] = frames[0]
    layout = "HW" if len(shape) == 3 else None
    expected = dct_encode.spikegen(frames, time_var_input=True, layout=layout, **options)
    layer, buffer = adapter.DCTEncoder(6, **options), torch.empty(shape)
    for _ in range(2):  # It starts over after its last step.
        assert torch.stack([layer(buffer.copy_(frame)) for frame in frames]).equal(expected)
    assert dct_sj.DCTEncoder(6, "m", repeated=True, **options)(frames).equal(expected)


@both
def test_changing_frames_pass_their_gradient(adapter):
    frames, layer = torch.rand(4, 2, 1, 8, 8, requires_grad=True), adapter.DCTEncoder(4, differentiable=True)
    expected = gradients(dct_encode.spikegen(frames, time_var_input=True, differentiable=True), frames)
    torch.testing.assert_close(gradients(torch.stack([layer(frame) for frame in frames]), frames), expected)


@both
def test_the_encoder_layer_starts_over_on_another_batch_size(adapter, images):
    layer, new = adapter.DCTEncoder(dct_encode.DCTEncoder(4)), images[:5]
    layer(images)
    assert layer(new).equal(dct_encode.spikegen(new, 4)[0])


@both
@pytest.mark.parametrize("options", [{}, {"recipe": "paper"}, {"reset": "zero"}, {"signed": True}], ids=str)
def test_from_network(adapter, options, images, tmp_path):
    net = dct_encode.convert(small_ann().double(), images.double(), dct_encode.DCTEncoder(16), **options)
    twin, x = adapter.from_network(net), images.double()
    kind = snntorch.Leaky if adapter is dct_snn else neuron.BaseNode
    assert [isinstance(module, kind) for module in twin.modules() if isinstance(module, kind | LIF)] == [True, True]
    expected = net(x)
    for twin.checkpoint_steps in (None, 5):
        found = twin(x)
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(gradients(found, list(twin.parameters())), gradients(net(x), list(net.parameters())))
    for other in (copy.deepcopy(twin), pickle.loads(pickle.dumps(twin)), twin):
        torch.testing.assert_close(other(x[:5]), expected[:5])
    for rule in ({"confidence": 0.27}, {"margin": 0.5}):
        torch.testing.assert_close(analysis.early_exit(twin, x, **rule), analysis.early_exit(net, x, **rule))
    assert analysis.energy(twin, x).ratio == pytest.approx(analysis.energy(net, x).ratio)

    dct_encode.finetune(twin, [(x, torch.zeros(24, dtype=torch.long))], lr=0.01)
    assert net(x).equal(expected)
    assert not torch.allclose(twin(x), expected)
    dct_encode.save(twin, tmp_path / "net")
    torch.testing.assert_close(dct_encode.load(tmp_path / "net")(x), twin(x))


@both
def test_from_network_can_be_balanced_moved_and_freed(adapter, net, images):
    twin = adapter.from_network(net)
    assert dct_encode.balance_thresholds(twin, images) == pytest.approx(
        dct_encode.balance_thresholds(net, images), 1e-3
    )
    torch.testing.assert_close(twin(images), net(images), atol=0.01, rtol=0)
    modules = [weakref.ref(module) for module in (*twin.modules(), *copy.deepcopy(twin).modules())]
    del twin
    gc.collect()
    assert not any(module() for module in modules)


@both
@pytest.mark.parametrize("recipe", ["calibrated", "paper"])
def test_threads_share_a_copy(adapter, images, recipe):
    twin = adapter.from_network(dct_encode.convert(small_ann(), images, dct_encode.DCTEncoder(32), recipe))
    batches = [torch.rand_like(images) * 2 - 1 for _ in range(4)]
    expected = [twin(batch) for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(twin, batches * 8)), expected * 8)


@both
def test_a_pruned_network_keeps_its_mask(adapter, net, images):
    prune.l1_unstructured(net.layers[0], "weight", 0.5)
    twin = adapter.from_network(net)
    torch.testing.assert_close(twin(images), net(images), atol=0.01, rtol=0)
    assert twin.layers[0].weight_mask.equal(net.layers[0].weight_mask)


@both
def test_the_encoder_layer_whitens(adapter, images):
    layer = adapter.DCTEncoder(4, whiten=True)
    assert torch.stack([layer(images) for _ in range(4)]).equal(dct_encode.spikegen(images, 4, whiten=True))
