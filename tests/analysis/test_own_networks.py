import pytest
import snntorch as snn
import torch
from snntorch import utils
from spikingjelly.activation_based import functional
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import dct_encode
from dct_encode import LIF, DCTEncoder, analysis, convert, spikegen
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj


class OverTime(nn.Module):
    """NeuroBench's form: [N, T, ...] in, and [T, N, classes] out."""

    def __init__(self, native):
        super().__init__()
        self.native = native

    def forward(self, spikes):
        utils.reset(self.native)
        return torch.stack([self.native(step) for step in spikes.unbind(1)])


def neurobench_counts(native, spikes):
    from neurobench.benchmarks import Benchmark
    from neurobench.metrics.workload import SynapticOperations
    from neurobench.models import SNNTorchModel

    data = DataLoader(TensorDataset(spikes.transpose(0, 1), torch.zeros(spikes.shape[1])), 8)
    model = SNNTorchModel(OverTime(native), custom_forward=True)
    return Benchmark(model, data, [], [], [[], [SynapticOperations]]).run(quiet=True)["SynapticOperations"]


def perceptron(images):
    return convert(nn.Sequential(nn.Flatten(), nn.Linear(192, 40), nn.ReLU(), nn.Linear(40, 5)), images)


@pytest.mark.newest_frameworks
def test_neurobench_counts_the_same_without_pooling_or_padding(images):
    net = perceptron(images)
    native, report = dct_snn.to_native(net), analysis.energy(net, images)
    theirs = neurobench_counts(native, net.encoder(images))
    assert theirs == {"Effective_ACs": pytest.approx(report.synaptic_ops), "Effective_MACs": 0, "Dense": 16 * 7880}


@pytest.mark.newest_frameworks
def test_neurobench_differs_as_the_manual_says(images):
    ann = nn.Sequential(nn.Conv2d(3, 4, 3, padding=1), nn.ReLU(), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(64, 5))
    net = convert(ann, images)
    first, last = analysis.energy(net, images).layers
    theirs = neurobench_counts(dct_snn.to_native(net), net.encoder(images))
    assert theirs["Effective_ACs"] == pytest.approx(first.snn_ops * (22 / 24) ** 2, 0.02)  # The taps inside the image.
    assert last.snn_ops < theirs["Effective_MACs"] <= 4 * last.snn_ops


@pytest.mark.newest_frameworks
def test_spikingjellys_counter(images):
    from spikingjelly.activation_based import op_counter

    net = perceptron(images)
    native, counter = dct_sj.to_native(net), op_counter.SynOpCounter()
    functional.set_step_mode(native, "m")
    spikes = net.encoder.replace(dtype=torch.float32)(images).abs()
    with torch.no_grad(), op_counter.DispatchCounterMode([counter]):
        native(spikes)
    report = analysis.energy(native, images, run=lambda x: native(spikes))
    assert counter.get_total() == pytest.approx(len(images) * report.synaptic_ops)


def test_analog_input_and_an_encoder_inside(images):
    layers = nn.Flatten(2), nn.Linear(192, 9), LIF(0.3), nn.Linear(9, 2)
    net = nn.Sequential(DCTEncoder(4), *layers)
    report = analysis.energy(net, images)
    assert (report.encoder_ops, report.neuron_updates) == (0, 4 * 9)
    assert report.spikes == pytest.approx(net[:4](images).sum().item() / 24)
    analog = analysis.energy(net, images, run=lambda x: net[1:](x.expand(4, *x.shape)))
    assert (analog.layers[0].spike_rate, analog.multiplications) == (None, 4 * 192 * 9)


def test_what_cannot_be_counted(images):
    own = nn.Sequential(nn.Flatten(), nn.Linear(192, 9), snn.Leaky(0.9, init_hidden=True), nn.RNNCell(9, 2))
    with pytest.raises(ValueError, match=r"'3'.*RNNCell"):
        analysis.energy(own, images, run=lambda x: [own(step) for step in spikegen(x, 4)])
    with pytest.raises(ValueError, match="ran only once"):
        analysis.energy(own[:3], images)
    with pytest.raises(ValueError, match="No spiking neuron"):
        analysis.energy(own[:2], images)


@pytest.mark.parametrize("whiten", ["auto", False])
def test_every_encoder_that_runs_is_counted(images, whiten):
    own = nn.Sequential(nn.Conv2d(3, 4, 3), snn.Leaky(0.9, init_hidden=True))
    encoder, layer = dct_encode.DCTEncoder(4, whiten=whiten), dct_snn.DCTEncoder(4, whiten=whiten)
    once = analysis.energy(dct_encode.convert(own[:1], images, encoder), images).encoder_ops
    assert once == 192 * (2 * 16 + 17 + 6 if whiten else 0)
    for count, encode in [
        (1, lambda x: spikegen(x, 4, whiten=whiten)),
        (1, encoder),
        (1, encoder.stream),
        (1, lambda x: [layer(x) for _ in range(4)]),
        (2, lambda x: [*encoder(x), *encoder(-x)]),
        (4, lambda x: spikegen(x.expand(4, *x.shape), time_var_input=True, whiten=whiten)),
        (4, lambda x: [layer(x * gain) for gain in (1, 0.9, 0.8, 0.7)]),
    ]:
        report = analysis.energy(own, images.split(10), run=lambda x: [own(step) for step in encode(x)])  # noqa: B023
        assert report.encoder_ops == count * once


class Looping(nn.Module):
    """snnTorch's usual form: [T, N, ...] in."""

    def __init__(self, steps):
        super().__init__()
        self.steps, self.linear, self.leaky = steps, nn.Linear(64, 5), snn.Leaky(0.9, init_hidden=True)

    def forward(self, spikes):
        return torch.stack([self.leaky(self.linear(step.flatten(1))) for step in spikes[: self.steps]])


@pytest.mark.parametrize("steps", [None, 4])
def test_a_module_that_takes_the_batch_for_time_is_refused(steps):
    images, module = torch.rand(24, 1, 8, 8), Looping(steps)
    with pytest.raises(ValueError, match="no encoder ran"):
        analysis.energy(module, images)
    assert analysis.energy(module, images, run=lambda x: module(DCTEncoder(4)(x))).neuron_updates == 4 * 5


@pytest.mark.parametrize(("steps", "is_billed"), [(1, False), (4, False), (5, True)])
def test_a_transform_that_changes_nothing_is_neither_done_nor_billed(images, steps, is_billed):
    net = nn.Sequential(DCTEncoder(steps), nn.Flatten(2), nn.Linear(192, 9), LIF(0.3))
    assert bool(analysis.energy(net, images).encoder_ops) == is_billed
    if not is_billed:
        halves = torch.full((1, 1, 4, 4), 0.5 / steps).tril()  # On the threshold, unless a transform rounds it.
        assert not net[0](halves).any()
