"""The frameworks' own layers and tools, used as their manuals use them."""

import copy
import pickle

import pytest
import snntorch as snn
import torch
from helpers import gradients, small_ann, with_silence
from snntorch import utils
from spikingjelly.activation_based import base, functional, layer, neuron
from torch import nn

import dct_encode
from dct_encode import DCTEncoder, analysis, balance_thresholds, convert, evaluate, finetune
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

pytestmark = pytest.mark.filterwarnings("ignore:The converted network")


class LastStep(nn.Sequential):
    def forward(self, x):
        return super().forward(x)[-1]


def test_evaluate_and_finetune_reset_a_frameworks_layers(images):
    layers = [dct_sj.DCTEncoder(4), layer.Flatten(), layer.Linear(192, 9), neuron.IFNode(0.1), layer.Linear(9, 5)]
    net = LastStep(*layers, dct_sj.Accumulator())
    functional.set_step_mode(net, "m")
    batches = list(zip(images.split(4), net(images).argmax(1).split(4), strict=True))
    assert evaluate(net, batches) == 1
    assert len(finetune(net, batches, 2)) == 2
    functional.set_step_mode(net, "s")
    assert evaluate(nn.Sequential(*net), batches) == evaluate(nn.Sequential(*layers), batches) == 1


def test_an_anns_own_reset_is_not_called():
    ann = nn.Linear(2, 2)
    ann.reset = ann.reset_parameters
    before = ann.weight.clone()
    evaluate(ann, (torch.rand(3, 2), torch.zeros(3)))
    assert ann.weight.equal(before)


@pytest.mark.parametrize(
    ("build", "gain"),
    [
        (neuron.IFNode, 1),
        (neuron.LIFNode, 1 / 2),
        (lambda: neuron.LIFNode(5.0, v_reset=None), 1 / 5),
        (lambda: neuron.LIFNode(5.0, decay_input=False), 1),
        (lambda: neuron.ParametricLIFNode(4.0), 1 / 4),
        (lambda: snn.Leaky(0.9, init_hidden=True), 1),
        (lambda: snn.Lapicque(R=5, C=0.01, time_step=0.001, init_hidden=True), 1 / 10),
    ],
)
def test_thresholds_follow_a_neurons_input_gain(build, gain):
    images, weights = torch.rand(64, 16), nn.Linear(16, 32)
    net = nn.Sequential(weights, build())
    found = balance_thresholds(net, images, run=lambda x: [net(x) for _ in range(4)], percentile=100)
    assert found["1"] == pytest.approx(gain * weights(images).max().item(), 1e-4)
    assert any(net(images).any() for _ in range(4))


@pytest.mark.newest_frameworks
@pytest.mark.parametrize(
    ("build", "weights_per_value"),
    [
        (lambda: neuron.PSN(4), 4),
        (lambda: neuron.SlidingPSN(2, step_mode="m"), 2),
        (lambda: snn.LeakyParallel(8, 8), None),
        (lambda: snn.SLSTM(8, 8, init_hidden=True), None),
    ],
)
def test_neurons_with_weights_of_their_own_are_counted_or_refused_by_name(build, weights_per_value):
    images, net = torch.rand(10, 16), nn.Sequential(nn.Linear(16, 8), build())

    def run(x):
        spikes = (x > 0.5).float().expand(4, *x.shape)
        return [net(step) for step in spikes] if isinstance(net[1], snn.SLSTM) else net(spikes)

    with pytest.raises(ValueError, match=f"'1' is a {type(net[1]).__name__}"):
        balance_thresholds(net, images, run)
    if weights_per_value is None:
        with pytest.raises(ValueError, match=r"'1\.(rnn|lstm_cell)'"):
            analysis.energy(net, images, run=run)
    else:
        report = analysis.energy(net, images, run=run)
        assert report.spikes == pytest.approx(run(images).sum().item() / 10)
        assert (report.neuron_updates, report.multiplications) == (4 * 8, 4 * 8 * weights_per_value)


RECIPES = {
    "negative": {"encoder": DCTEncoder(4)},
    "signed": {"encoder": DCTEncoder(4), "signed": True},
    "zero": {"encoder": DCTEncoder(4), "reset": "zero"},
    "paper": {"encoder": DCTEncoder(8), "recipe": "paper", "percentile": 80},
    "phase": {"recipe": "phase"},
}


@pytest.mark.newest_frameworks
@pytest.mark.parametrize("step_mode", ["s", "m"])
@pytest.mark.parametrize("recipe", RECIPES)
def test_spikingjellys_functional_forward_and_checkpointing(recipe, step_mode, images):
    from spikingjelly.activation_based import memopt

    plain = nn.Sequential(nn.Flatten(), nn.Linear(192, 16), nn.ReLU(), nn.Linear(16, 4))
    for ann in (plain, small_ann()):
        net = convert(ann, images, **RECIPES[recipe])
        native, spikes = dct_sj.to_native(net), with_silence(net, images)
        functional.set_step_mode(native, step_mode)
        parts = spikes if step_mode == "s" else spikes.chunk(2)
        expected = torch.cat([native(part) for part in parts])
        functional.reset_net(native)

        forward, outputs = base.to_functional_forward(native), []
        states = tuple(base.extract_memories(native))
        for part in parts:
            (output,), states = forward((part,), states)
            outputs.append(output)
        torch.testing.assert_close(torch.cat(outputs), expected)

        if recipe != "phase":
            weights, checkpointed = list(native.parameters()), memopt.checkpoint_module(native)
            found = gradients(torch.cat([checkpointed(part) for part in parts]), weights)
            torch.testing.assert_close(found, gradients(expected, weights))


@pytest.mark.newest_frameworks
def test_the_encoder_layers_place_is_a_state_too(images):
    encoder = dct_sj.DCTEncoder(4)
    forward, start = base.to_functional_forward(encoder), tuple(base.extract_memories(encoder))
    (first,), states = forward((images,), start)
    assert forward((images,), start)[0][0].equal(first)
    assert forward((images,), states)[0][0].equal(dct_encode.spikegen(images, 4)[1])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module))])
def test_a_copy_of_a_stock_leaky_is_reset(duplicate, images):
    net = convert(small_ann(), images, reset="zero")
    twin, spikes = duplicate(dct_snn.to_native(net)), net.encoder(images)
    assert snn.Leaky in map(type, twin)
    first = [twin(step) for step in spikes]
    utils.reset(twin)
    torch.testing.assert_close([twin(step) for step in spikes], first)
