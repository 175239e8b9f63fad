"""The short recipe's ANN, and its way to the paper's neurons."""

from dataclasses import replace
from functools import partial
from importlib import import_module

import pytest
import torch

from common.networks.counting_vgg import Counted, CountingVGG
from common.paper import arguments, balancing
from common.paper.narrow import Narrow
from common.paper.presets import ShortPreset, shortened
from common.paper.rate_gradient import RateGradient
from dct_encode import LIF, DCTEncoder, models


def vgg(width=0.06):
    return models.vgg(5, width=width, input_size=16)


def narrow(preset, side=32):
    return Narrow(preset, DCTEncoder.paper(stride=preset.stride), torch.zeros(1, 3, side, side, dtype=torch.uint8))


def trained_looking(steps, inputs):
    ann = CountingVGG(vgg(), steps)
    for parameter in (ann.last.weight, *(layer.offset for layer in ann.normalised())):
        torch.nn.init.normal_(parameter)
    ann(inputs)
    return ann.eval()


def test_counts_are_those_of_a_neuron_without_leak():
    currents = torch.linspace(-0.2, 1.2, 101) + 1e-4
    torch.testing.assert_close(Counted(39)(currents), LIF(leak=1)(currents.expand(39, -1)).mean(0))


def test_the_norm_folds_into_weights_without_biases():
    x = torch.rand(8, 3, 16, 16)
    ann, plain = trained_looking(2**20, x), vgg().eval()
    plain.load_state_dict(ann.folded())
    for layer in plain.modules():
        if isinstance(layer, torch.nn.ReLU):
            layer.register_forward_hook(lambda _, inputs, output: output.clamp(max=1))
    torch.testing.assert_close(plain(x), ann(x), atol=1e-2, rtol=0)
    assert ann(x).std() > 0.5


def test_one_batch_is_enough_for_the_statistics():
    x = torch.rand(8, 3, 16, 16)
    ann = trained_looking(2**20, x)
    torch.testing.assert_close(ann(x), ann.train()(x), atol=1e-2, rtol=0)


def test_the_kernels_learn_in_float32_on_a_cpu_without_bfloat16(monkeypatch):
    monkeypatch.setattr("dct_encode.training.optimizers.CPU_HAS_BFLOAT16", False)
    ann = CountingVGG(vgg(), 43)
    kernel = torch.nn.init.zeros_(ann.normalised()[0].matrix)
    kernel.grad = torch.randn_like(kernel)
    ann.optimizers(lr=1)[0].step()
    assert not torch.equal(kernel, kernel.bfloat16().float())


def test_widening_changes_nothing_but_for_its_noise():
    x = torch.rand(8, 3, 16, 16)
    narrow, wide = CountingVGG(vgg(1 / 16), 2**20), CountingVGG(vgg(1 / 8), 2**20)
    for parameter in (narrow.last.weight, *(layer.offset for layer in narrow.normalised())):
        torch.nn.init.normal_(parameter)
    wide.grow_from(narrow)
    assert all(len(layer.matrix.unique(dim=0)) == len(layer.matrix) for layer in wide.normalised())
    wide.grow_from(narrow, noise=0)
    torch.testing.assert_close(wide(x), narrow(x), atol=1e-2, rtol=0)


def test_a_network_of_uneven_widths_that_pools_globally_widens_to_the_same_answers():
    preset = ShortPreset(depth=5, width=1 / 8, narrow_divisors=(2, 4, 1, 8, 4), narrow_scales=(1,))
    source = CountingVGG(narrow(preset, 16).vgg(10), 2**20)
    assert [len(layer.matrix) for layer in source.normalised()] == [4, 4, 16, 64, 128]
    torch.nn.init.normal_(source.last.weight)
    x = torch.randn(64, 3, 1, 1) + torch.randn(64, 3, 16, 16) / 10
    logits = source(x)
    wide = CountingVGG(vgg(1 / 8), 2**20)
    wide.grow_from(source, noise=0)
    assert (wide(x) - logits).norm() < 0.01 * logits.norm()


@pytest.mark.parametrize("epochs", [1, 3, 10, 24])
def test_the_phases_spend_all_epochs_along_one_fall_of_the_rate(epochs):
    phases = narrow(replace(shortened("vgg11-cifar100"), narrow_epochs=epochs)).phases()
    assert sum(phase.epochs for phase in phases) == epochs
    assert [1, *(phase.rates[1] for phase in phases)] == [*(phase.rates[0] for phase in phases), 0]
    sides = [phase.augment(torch.zeros(2, 3, 32, 32, dtype=torch.uint8)).shape[-1] for phase in phases]
    assert sides == [18, 22, 26, 32][-len(phases) :]


def test_without_divisors_or_scales_the_narrow_network_is_the_papers_at_half_the_width():
    weights = []
    for make in (lambda: models.vgg(9, width=0.05), partial(narrow(ShortPreset(width=0.1)).vgg, 10)):
        torch.manual_seed(0)
        weights.append(make().state_dict())
    torch.testing.assert_close(*weights, atol=0, rtol=0)


def test_with_an_identity_start_the_inner_layers_pass_their_input_on_and_no_channel_is_silent():
    preset = ShortPreset(depth=11, width=1 / 8, narrow_scales=(1,), narrow_identity=True)
    net = narrow(preset).vgg(10).eval()
    first = net.features[:2](torch.randn(2, 3, 32, 32))
    last = net.classifier[:-1](net[1:-1](net.features[2:](first)))
    torch.testing.assert_close(last[:, : first.shape[1]], first.mean((2, 3)))
    assert all(weight.flatten(1).norm(dim=1).min() > 0 for weight in net.parameters())


@pytest.mark.parametrize(
    "settings", [{"narrow_divisors": (2, 2)}, {"narrow_scales": (16, 32)}, {"narrow_size": 26}], ids=str
)
def test_settings_that_make_no_narrow_network_are_refused(settings):
    (name,) = settings
    with pytest.raises(ValueError, match=name.replace("_", "-")):
        narrow(replace(shortened("vgg11-cifar100"), **settings))


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("vgg11-cifar100", {"depth": 9}),
        ("vgg11-cifar100", {"narrow_size": 26}),
        ("vgg9-cifar10", {"narrow_scales": (1,)}),
    ],
)
def test_a_flag_switches_off_what_it_rules_out_in_the_preset(name, given):
    preset = replace(shortened(name), **arguments._without_clashes(shortened(name), given))
    narrow(preset)
    assert given.items() <= vars(preset).items()


@pytest.mark.parametrize("framework", [None, "snntorch", "spikingjelly"])
def test_the_rate_gradient_has_the_spiking_logits_and_points_as_backpropagation_through_time_does(framework):
    images = torch.rand(8, 3, 16, 16) * 2 - 1
    encoder = DCTEncoder.paper(stride=4).calibrate(images)
    rates = encoder(images)[:43].mean(0)
    net = balancing.with_neurons(trained_looking(43, rates), encoder)
    net = import_module(f"dct_encode.adapters.{framework}").from_network(net).train() if framework else net
    on_rates, in_time = RateGradient(net, 43)(images, rates), net(images)
    assert (on_rates - in_time).norm() < 0.02 * in_time.norm()
    ours, theirs = (torch.autograd.grad(each.square().sum(), list(net.parameters())) for each in (on_rates, in_time))
    cosines = [torch.cosine_similarity(a.flatten(), b.flatten(), 0) for a, b in zip(ours, theirs, strict=True)]
    assert min(cosines) > 0.5
    assert ours[-1].norm() == pytest.approx(theirs[-1].norm(), rel=0.25)


def test_balanced_neurons_are_the_papers_and_fire_as_the_ann_counted():
    images = torch.rand(8, 3, 16, 16) * 2 - 1
    encoder = DCTEncoder.paper(stride=4).calibrate(images)
    rates = encoder(images)[:43].mean(0)
    ann = trained_looking(43, rates)
    net = balancing.with_neurons(ann, encoder)
    balancing.match_spike_counts(net, images, ann, rates)
    neurons = [layer for layer in net.layers if isinstance(layer, LIF)]
    assert {(each.leak, each.delay, each.reset_mechanism, each.threshold.ndim) for each in neurons} == {
        (0.9901, True, "subtract", 0)
    }
    assert all(name.endswith("weight") for name, _ in net.named_parameters())
    counted, fired = [], []
    for layer in ann.hidden:
        if isinstance(layer, Counted):
            layer.register_forward_hook(lambda _, inputs, rate: counted.append(43 * rate.mean().item()))
    for layer in neurons:
        layer.register_forward_hook(lambda _, inputs, spikes: fired.append(spikes.detach().sum(0).mean().item()))
    ann(rates), net(images)
    assert fired[-1] == pytest.approx(counted[-1], rel=0.03)  # All of the last layer's spikes reach the output.
