import copy

import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
from helpers import flat, logit_error, small_ann, with_silence, with_statistics
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from wirings import WIRINGS, Model

import dct_encode
from common.networks import resnet
from dct_encode import DCTEncoder, analysis, convert, models, quantize
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.layers.kind import is_weighted
from dct_encode.network import graph
from dct_encode.network.graph import as_input
from dct_encode.network.module import nodes_of
from dct_encode.neuron.general_step import leaked

pytestmark = pytest.mark.filterwarnings("ignore:The converted network")
RECIPES = {
    "calibrated": {},
    "signed": {"signed": True},
    "zero": {"reset": "zero"},
    "paper": {"recipe": "paper", "encoder": DCTEncoder(16)},
    "phase": {"recipe": "phase"},
}


def small(ann, images, bits=8, **options):
    net = convert(ann, images, progress=False, **options)
    return net, quantize(net, images, bits, progress=False)


def walked(net, images):
    """Each node's output on the reference path, and the states at the end."""
    spikes = as_input(with_silence(net, images), torch.float32)
    states = {}
    return {node.name: each for node, each in graph.walk(nodes_of(net), spikes, states)}, states


def assert_whole(net, images, bits):
    for layer in filter(is_weighted, net.layers):
        assert layer.weight.dtype == torch.int8
        assert layer.weight.int().abs().max() < 2 ** (bits - 1)
    outputs, states = walked(net, images)
    hidden = [each for name, each in outputs.items() if not name.endswith(":scale") and ":output" not in name]
    hidden += [part for name, state in states.items() if ":output" not in name for part in state]
    assert all(each.equal(each.round()) for each in [*hidden, *net.layers.buffers()] if torch.is_tensor(each))


@pytest.mark.parametrize("recipe", RECIPES)
def test_each_recipe_in_whole_numbers_is_the_same_everywhere(recipe, images, tmp_path):
    net, integer = small(small_ann(), images, **RECIPES[recipe])
    assert_whole(integer, images, 8)
    logits = integer(images)
    assert logit_error(logits, net(images)) < (0.3 if recipe == "paper" else 0.15)
    torch.testing.assert_close(list(walked(integer, images)[0].values())[-1].mean(0), logits)
    assert torch.cat([integer.outputs(part) for part in images.split(5)], 1).equal(integer.outputs(images))
    for adapter in (dct_snn, dct_sj):
        assert adapter.from_network(integer)(images).equal(logits)
        native, spikes = adapter.to_native(integer), list(integer.encoder(images))
        steps = [native(spikes[step] if step < len(spikes) else 0 * spikes[0]) for step in range(integer.latency)]
        torch.testing.assert_close(torch.stack(steps).mean(0), logits)
    with torch.autocast("cpu"):
        assert copy.deepcopy(integer).half()(images).equal(logits)
    dct_encode.save(integer, tmp_path / "net.safetensors")
    assert dct_encode.load(tmp_path / "net.safetensors")(images).equal(logits)
    assert analysis.energy(integer, images).ratio == pytest.approx(analysis.energy(net, images).ratio, rel=0.05)


@pytest.mark.parametrize("recipe", ["calibrated", "phase"])
@pytest.mark.parametrize("wiring", sorted(set(WIRINGS) - {"norm after relu"}))
def test_each_wiring(wiring, recipe, images):
    net, integer = small(Model(WIRINGS[wiring]), images, recipe=recipe)
    assert_whole(integer, images[:4], 8)
    assert logit_error(integer(images), net(images)) < 0.2


class Segmenter(nn.Module):
    def __init__(self, join=lambda fine, coarse: coarse):
        super().__init__()
        self.join = join
        self.down, self.up, self.last = (
            nn.Conv1d(2, 4, 3, padding=1),
            nn.ConvTranspose1d(4, 3, 2, 2),
            nn.Conv1d(7, 2, 1),
        )

    def forward(self, x):
        fine = self.down(x).relu()
        coarse = F.avg_pool1d(fine, 2)
        joined = torch.cat([self.up(coarse).relu(), self.join(fine, F.interpolate(coarse, scale_factor=2))], 1)
        return {"map": self.last(joined).sigmoid(), "mean": coarse.mean(2)}


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: with_statistics(resnet.ResNet(1)), (3, 8, 8)),
        (Segmenter, (2, 16)),
        (lambda: Model(lambda m, x: m.head(m.conv(m.norm(m.first(x).relu())).relu())), (3, 8, 8)),
    ],
)
def test_padded_shortcuts_several_outputs_and_a_norm_before_weights(build, shape):
    images = torch.rand(24, *shape)
    ann = build().eval()
    net, integer = small(ann, images, signed=True)
    assert_whole(integer, images[:4], 8)
    found, before = (logit_error(flat(each(images)), flat(ann(images))) for each in (integer, net))
    assert found < 1.5 * before  # Untrained, most of that is the spikes' noise.


@settings(max_examples=12)
@given(st.integers(0, 99), st.integers(2, 8), st.sampled_from(sorted(RECIPES)), st.sampled_from([16, 24, 64]))
def test_the_fast_path_has_the_references_states_to_the_bit(seed, bits, recipe, width):
    torch.manual_seed(seed)
    ann, images = (
        Model(lambda m, x: m.last(F.avg_pool2d(m.norm(m.conv(y := m.first(x).relu())).add(y).relu(), 2).flatten(1))),
        torch.rand(12, 3, 8, 8),
    )
    ann.first, ann.conv, ann.norm = (
        nn.Conv2d(3, width, 3, padding=1),
        nn.Conv2d(width, width, 3, padding=1),
        nn.Identity(),
    )
    ann.last = nn.Linear(16 * width, 5)
    _, integer = small(ann, images, bits, **RECIPES[recipe])
    outputs, expected = walked(integer, images)
    torch.testing.assert_close(integer.outputs(images), list(outputs.values())[-1], atol=0, rtol=0)
    state, spikes = None, integer.encoder(images)
    for step in range(integer.latency):
        state = integer.step(spikes[step] if step < len(spikes) else 0 * spikes[0], state)[1]
    torch.testing.assert_close(state, expected, atol=0, rtol=0)


@given(st.integers(-(2**24), 2**24), st.integers(0, 4096))
def test_a_leak_is_a_multiplication_and_a_shift(membrane, k):
    assert leaked(torch.tensor(float(membrane)), torch.tensor(k / 4096)).item() == (membrane * k + 2048) >> 12


@pytest.mark.parametrize("sign", [1, -1])
def test_the_worst_input_does_not_overflow(sign):
    ann = nn.Sequential(nn.Conv2d(512, 32, 3, bias=False), nn.ReLU(), nn.Flatten(), nn.Linear(32 * 16, 2))
    net = convert(ann, torch.rand(8, 512, 6, 6), DCTEncoder(64), anytime=True, progress=False)
    nn.init.constant_(net.layers[0].weight, 0.01)
    integer, worst = quantize(net, torch.rand(2, 512, 6, 6), progress=False), torch.full((3, 512, 6, 6), float(sign))
    integer.encoder = DCTEncoder(64, block_size=1)
    state = None
    for spikes in integer.encoder(worst):
        state = integer.step(spikes, state)[1]
    conv, neurons = integer.layers[:2]
    current = sign * conv.weight.long().sum((1, 2, 3)) + conv.bias
    assert current.abs().min() > 2**16
    membrane = neurons.initial.long()
    for _ in range(64):
        membrane = membrane + current - neurons.threshold * (membrane > neurons.threshold)
    assert state["1"][0][0, :, 0, 0].long().equal(membrane)
    assert (
        2 ** (analysis.membrane_bits(integer)["1"] - 3)
        < membrane.abs().max()
        < 2 ** (analysis.membrane_bits(integer)["1"] - 1)
        <= 2**24
    )


def test_a_pretrained_network_keeps_its_answers_in_a_quarter_of_the_file(photos, tmp_path):
    net, images = models.pretrained("cifar10"), photos[::2] * 2 - 1
    integer = quantize(net, images, progress=False)
    with torch.no_grad():
        assert logit_error(integer(images), net(images)) < 0.25  # Any change moves some spikes.
    assert integer.classes == net.classes
    for name, each in {"float": net, "integer": integer}.items():
        dct_encode.save(each, tmp_path / name)
    assert (tmp_path / "integer").stat().st_size < 0.26 * (tmp_path / "float").stat().st_size
    assert integer(torch.rand(1, 3, 40, 40) * 2 - 1).shape == (1, 10)


def test_passing_errors_on_beats_plain_rounding(photos, monkeypatch):
    images = photos[..., ::4, ::4]
    net, compensated = small(small_ann(), images, 3)
    monkeypatch.setattr(dct_encode.quantization.rounding, "MAX_INPUTS", 0)
    plain = quantize(net, images, 3, progress=False)
    assert logit_error(compensated(images), net(images)) < 0.8 * logit_error(plain(images), net(images))


def test_fine_tuning_learns_and_stays_on_the_grid(images):
    _, integer = small(small_ann(), images, 4, anytime=True)
    before, batch = integer.layers[0].weight.clone(), (images, torch.arange(24) % 4)
    losses = dct_encode.finetune(integer, batch, 25, lr=3e-3, progress=False)
    assert losses[-1] < 0.9 * losses[0]
    assert not integer.layers[0].weight.equal(before)
    assert_whole(integer, images, 4)


def test_fine_tuning_that_moves_no_weight_says_so(images):
    _, integer = small(small_ann(), images, 4, anytime=True)
    with pytest.warns(UserWarning, match="No quantised weight moved"):
        dct_encode.finetune(integer, (images, torch.arange(24) % 4), progress=False)


def test_the_float_network_is_left_alone_and_their_states_do_not_mix(net, images):
    before = net(images)
    integer = quantize(net, images, progress=False)
    assert net(images).equal(before)
    twin = quantize(net, images, 5, progress=False)
    twin.load_state_dict(integer.state_dict())
    assert twin(images).equal(integer(images))
    with pytest.raises(ValueError, match="only one of the two networks is quantised"):
        integer.load_state_dict(net.state_dict())


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ([nn.Conv2d(3, 4, 3), nn.GELU()], r"'1' \(gelu\)"),
        ([nn.Conv2d(3, 4, 3), nn.Conv2d(4, 4, 1), nn.ReLU()], "'1'. It reads currents"),
        ([nn.Conv2d(3, 4, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(4)], "'2'.*windows differ"),
        ([nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Upsample(9, mode="bilinear")], r"'2' \(Interpolate\)"),
    ],
)
def test_what_has_no_integer_form_is_named(layers, message, images):
    with pytest.raises(ValueError, match=message):
        small(nn.Sequential(*layers, nn.Flatten()), images)


def test_spikes_beside_a_scaled_sum_are_refused():
    with pytest.raises(ValueError, match=r"'last'\. It reads spikes beside"):
        small(Segmenter(torch.add), torch.rand(24, 2, 16))


def test_other_mistakes_are_refused(net, images):
    for bits in (1, 9, 4.0):
        with pytest.raises(ValueError, match="bits must be"):
            quantize(net, images, bits)
    integer = quantize(net, images, progress=False)
    with pytest.raises(ValueError, match="quantised already"):
        quantize(integer, images)
    with pytest.raises(ValueError, match="must stay whole"):
        dct_encode.balance_thresholds(integer, images)
    with pytest.raises(ValueError, match="Only a quantised"):
        analysis.membrane_bits(net)


@pytest.mark.parametrize("bits", [2, 3, 4])
def test_narrow_weights_are_packed_in_the_file(bits, net, images, tmp_path):
    small = dct_encode.quantize(net, images, bits)
    dct_encode.save(small, tmp_path / "net")
    stored = safetensors.torch.load_file(tmp_path / "net")
    assert stored["layers.0.packed_weight"].nbytes == -(-small.layers[0].weight.numel() * bits // 8)
    assert not any(key.endswith(".weight") for key in stored)
    torch.testing.assert_close(dct_encode.load(tmp_path / "net").state_dict(), small.state_dict(), atol=0, rtol=0)
