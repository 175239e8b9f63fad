import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchvision
from helpers import logit_error, small_ann
from torch import nn
from torch.nn.utils import prune
from torch.utils.data import DataLoader, TensorDataset
from wirings import WIRINGS, Model, residual

from dct_encode import LIF, DCTEncoder, balance_thresholds, convert
from dct_encode.conversion import activation_cache


def many_steps(**options):
    return DCTEncoder(128, schedule="progressive", **options)


@pytest.mark.parametrize("wiring", WIRINGS)
def test_approaches_the_ann_on_unseen_normalised_images(wiring):
    ann, (seen, unseen) = Model(WIRINGS[wiring]), torch.randn(2, 32, 3, 8, 8)
    net = convert(ann, seen, many_steps(), progress=False)
    assert any(isinstance(layer, LIF) for layer in net.modules())
    assert logit_error(net(unseen), ann(unseen)) < 0.12


@pytest.mark.parametrize(
    "build", [torchvision.models.resnet18, pytest.param(torchvision.models.vgg11_bn, marks=pytest.mark.long)]
)
@torch.no_grad()
@pytest.mark.slow
def test_torchvision_models_approach_their_logits(build):
    ann = build(num_classes=10)
    x = F.interpolate(torch.randn(200, 3, 4, 4), size=32, mode="bilinear")
    for module in ann.modules():
        module.momentum = 1.0
    ann(x)  # With real batch statistics, an untrained network magnifies any error about tenfold.
    unseen = x[-4:]
    few, many = (
        logit_error(convert(ann.eval(), x[:8], DCTEncoder(steps, schedule="progressive"))(unseen), ann(unseen))
        for steps in (16, 256)
    )
    assert many < min(0.45, few / 2)


def test_signals_and_wrappers():
    ann = nn.Sequential(nn.Conv1d(2, 4, 3), nn.ReLU(), nn.MaxPool1d(2), nn.Flatten(), nn.Linear(36, 3))
    prune.l1_unstructured(ann[0], "weight", 0.3)
    x = torch.randn(32, 2, 20)
    assert logit_error(convert(nn.DataParallel(ann), x, many_steps(dims=1))(x), ann(x)) < 0.1


@pytest.mark.parametrize(
    "options", [{"on_off": True}, {"dtype": torch.int8}, {"stride": 2, "ycbcr": True}, {"threshold": 0.01}]
)
def test_other_encoders(images, options):
    ann = nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(3), nn.Flatten(), nn.Linear(36, 3))
    encoder = many_steps(**options)
    assert logit_error(convert(ann, images, encoder)(images), ann(encoder.ann_input(images))) < 0.15


def test_fitting_beats_percentiles_in_few_steps(images):
    ann, encoder = small_ann(), DCTEncoder(8)
    fitted, balanced = (
        logit_error(convert(ann, images, encoder, recipe)(images), ann(images)) for recipe in ("calibrated", "paper")
    )
    assert fitted < 0.4 * balanced


def test_only_an_anytime_network_takes_fewer_steps(net, images):
    net.encoder = net.encoder.replace(num_steps=4)
    with pytest.raises(ValueError, match=r"fitted to 16 steps.*anytime"):
        net(images)
    ann = small_ann()
    waiting, anytime = (convert(ann, images, anytime=anytime) for anytime in (False, True))
    assert waiting.named_layers()["2"].initial.unique().numel() > 1
    assert anytime.named_layers()["2"].initial.unique().tolist() == [0.5]
    anytime.encoder = anytime.encoder.replace(num_steps=8)
    assert logit_error(anytime(images), ann(images)) < 0.7


def test_scales_are_folded_so_that_weights_receive_plain_spikes(net):
    kinds = [type(layer).__name__ for layer in net.named_layers().values()]
    assert kinds == ["Conv2d", "LIF", "RateMaxPool", "Conv2d", "LIF", "AvgPool2d", "LockedDropout", "Flatten", "Linear"]


def test_arguments_and_the_random_state_are_left_alone(images):
    ann, encoder = small_ann().train(), DCTEncoder(4)
    before, random_state = copy.deepcopy(ann.state_dict()), torch.get_rng_state()
    net = convert(ann, images * 2, encoder)
    for parameter in net.parameters():
        parameter.detach().zero_()
    torch.testing.assert_close(ann.state_dict(), before, atol=0, rtol=0)
    assert all(module.training for module in ann.modules())
    assert encoder.thresholds == (-0.25, 0.25)
    assert torch.get_rng_state().equal(random_state)


def test_every_form_of_batches_gives_the_same_network(images, monkeypatch):
    ann, labels = small_ann(), torch.zeros(24, dtype=torch.long)
    expected = convert(ann, images)(images)
    for batches in (DataLoader(TensorDataset(images, labels), 5), iter(images.split(7)), (images, labels), [[images]]):
        assert convert(ann, batches)(images).equal(expected)
    monkeypatch.setattr(activation_cache, "CACHE_BYTES", 0)
    torch.testing.assert_close(convert(ann, images)(images), expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("percentile", [None, 95, 100])
def test_the_papers_recipe(images, percentile):
    linear = [nn.Linear(*sizes, bias=False) for sizes in ((432, 20), (20, 20), (20, 3))]
    ann = nn.Sequential(nn.Flatten(), linear[0], nn.ReLU(), linear[1], nn.ReLU(), nn.Dropout(0.5), linear[2])
    net = convert(ann, images, recipe="paper", percentile=percentile)
    layers = net.named_layers()
    x = net.encoder(images).flatten(2)
    for weights, name in ((linear[0], "2"), (linear[1], "4")):
        current = weights(x).detach()
        assert layers[name].threshold.item() == pytest.approx(np.percentile(current, percentile or 99.9), 1e-5)
        x = LIF(layers[name].threshold, 0.9901, delay=True)(current)
    torch.testing.assert_close(net(images), linear[2](x).mean(0))
    assert layers["5"].p == 0.2


def test_the_papers_recipe_keeps_biases_and_shortcuts_to_scale(images):
    ann = Model(residual)
    net = convert(ann, images, many_steps(), "paper")
    for layer in net.modules():
        if isinstance(layer, LIF):
            layer.leak = 1.0
    assert logit_error(net(images), ann(images)) < 0.15


@pytest.mark.parametrize("recipe", ["calibrated", "paper"])
def test_a_silent_layer_is_named(images, recipe):
    ann = small_ann()
    nn.init.constant_(ann[4].bias, -100)
    with pytest.warns(UserWarning, match="'5' never fires"):
        assert convert(ann, images, DCTEncoder(8), recipe)(images).isfinite().all()


@pytest.mark.parametrize(
    ("layer", "hint"),
    [
        (nn.GroupNorm(2, 6), "phase"),
        (nn.BatchNorm2d(6, track_running_stats=False), "track_running_stats"),
        (nn.Softmax(1), "phase"),
    ],
)
def test_an_unfaithful_layer_is_named(images, layer, hint):
    ann = small_ann()
    ann[2] = nn.Sequential(layer)
    with pytest.raises(ValueError, match=rf"'2\.0' \({type(layer).__name__}\).*{hint}"):
        convert(ann, images, recipe="calibrated")


@pytest.mark.parametrize(
    ("wiring", "message"),
    [
        (lambda m, x: m.head(m.first(x) / m.first(x)), "div.*phase"),
        (lambda m, x: m.first(x)[1:], "batch axis"),
        (lambda m, x: m.first(x).transpose(0, 1), "batch axis"),
        (lambda m, x: m.first(x)[:, [0, 2]], "slices"),
        (lambda m, x: (y := m.first(x)) @ y, "matmul.*phase"),
        (lambda m, x: m.first(x).view(-1, 64), "batch axis"),
        (lambda m, x: m.first(x).max(1)[0], "max"),
        (lambda m, x: m.head(m.first(x)) if x.sum() > 0 else x, "cannot trace"),
        (lambda m, x: (m.first(x), "done"), "must return tensors"),
        (lambda m, x: m.head(m.first(x).log_softmax(1)), "log_softmax"),
    ],
)
def test_an_unfaithful_operation_is_named(images, wiring, message):
    with pytest.raises(ValueError, match=message):
        convert(Model(wiring), images, recipe="calibrated")


def test_a_hook_that_tracing_misses_is_caught(images):
    ann = small_ann()
    ann[0].register_forward_hook(lambda module, inputs, output: output.tanh())
    with pytest.raises(ValueError, match="hooks"):
        convert(ann, images)


def test_a_mismatched_encoder_is_explained(images):
    ann = small_ann()
    with pytest.raises(ValueError, match="ann_input"):
        convert(ann, images, DCTEncoder.paper())
    ann = nn.Sequential(nn.Flatten(), nn.Linear(192, 10))
    with pytest.raises(ValueError, match=r"100% on plain images.*ann_input"):
        convert(ann, (images, ann(images).argmax(1)), DCTEncoder(8, ycbcr=True))


def test_bad_arguments(images):
    for arguments, message in (
        ({"batches": []}, "empty"),
        ({"batches": images / 0}, "NaN"),
        ({"batches": [images, images[..., :4]]}, "equally sized"),
        ({"recipe": "best"}, "recipe"),
        ({"percentile": 99}, "paper"),
        ({"recipe": "paper", "percentile": 0.999}, "like 99.9"),
    ):
        with pytest.raises(ValueError, match=message):
            convert(**{"ann": small_ann(), "batches": images} | arguments)


def test_balancing_alone_equals_the_papers_recipe(images):
    net = convert(small_ann(), images, DCTEncoder(16), "paper")
    expected = {name: layer.threshold.item() for name, layer in net.named_layers().items() if isinstance(layer, LIF)}
    for name in expected:
        net.named_layers()[name].threshold.fill_(9)
    assert balance_thresholds(net, images) == pytest.approx(expected, 1e-3)
    with pytest.raises(ValueError, match="No spiking neuron"):
        balance_thresholds(small_ann(), images)


def bias_free():
    return nn.Sequential(nn.Flatten(), nn.Linear(192, 40, bias=False), nn.ReLU(), nn.Linear(40, 3, bias=False))


@pytest.mark.parametrize("recipe", ["calibrated", "paper"])
@pytest.mark.parametrize("build", [bias_free, small_ann, lambda: Model(residual)])
def test_one_conversion_loads_anothers_state_dict(build, recipe):
    ann, x = build(), torch.randn(300, 3, 8, 8)
    few, many = (convert(ann, x[:count], DCTEncoder(16), recipe) for count in (2, 300))
    for source, target in ((few, copy.deepcopy(many)), (many, few)):
        assert source.state_dict().keys() == target.state_dict().keys()
        target.load_state_dict(source.state_dict())
        assert target(x[:4] / 2).equal(source(x[:4] / 2))


class Optional(Model):
    def forward(self, x, mask=None, features=False):
        x = self.relu(self.first(x if mask is None else x * mask))
        for _ in range(int(x.size(3)) // 8):
            x = F.dropout(x, 0.5, self.training) + x
        return x if features else self.last(x.view(len(x), -1))


def test_optional_arguments_and_sizes_as_numbers(images):
    ann = Optional(None)
    net = convert(ann, images, many_steps())
    assert logit_error(net(images), ann(images)) < 0.1
    assert len(set(dict(net._wiring)["add"])) == 2  # Only one of its branches has the dropout.


def test_every_blocker_is_listed_at_once(images):
    ann = nn.Sequential(
        nn.GroupNorm(1, 3), nn.Conv2d(3, 4, 3), nn.LayerNorm(6), nn.Flatten(), nn.Softmax(1), nn.Linear(144, 2)
    )
    with pytest.raises(ValueError, match=r"(?s)'0' \(GroupNorm\), '2' \(LayerNorm\), '4' \(Softmax\).*phase"):
        convert(ann, images, recipe="calibrated")
