"""`recipe="phase"`."""

import copy

import pytest
import torch
import torchvision
from helpers import flat, logit_error, small_ann, with_silence
from hypothesis import given
from hypothesis import strategies as st
from test_coverage import WIRINGS, More
from test_sizes import FOLLOWING, model, smooth
from torch import nn
from wirings import BLOCKS, Model, Tokens
from wirings import WIRINGS as PLAIN_WIRINGS

import dct_encode
from dct_encode import DCTEncoder, analysis, convert, load, save
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.layers.kind import is_weighted
from dct_encode.neuron.phase import PhaseNeuron
from dct_encode.torch_utils.modules import tensors_in


def phase_coded(ann, images, *arguments, **options):
    return convert(ann, images, *arguments, recipe="phase", progress=False, **options)


def assert_runs_on_one_clock(net, x, path):
    """Step by step, every weighted layer reads only spikes, and all ways to run the network agree."""
    save(net, path)
    assert flat(load(path)(x)).equal(flat(net(x)))
    assert analysis.energy(net, x).ratio > 0
    net, x = copy.deepcopy(net).double(), x.double()  # So that no tie moves a spike.
    outputs = flat([each.flatten(0, 1) for each in tensors_in(net.outputs(x))])
    for adapter in (dct_snn, dct_sj):
        torch.testing.assert_close(flat(adapter.from_network(net)(x)), flat(net(x)))
        native = adapter.to_native(net)
        torch.testing.assert_close(torch.cat([flat(native(spikes)) for spikes in with_silence(net, x)]), outputs)
    read, state, steps = set(), None, []
    for layer in filter(is_weighted, net.layers):
        layer.register_forward_pre_hook(lambda _, inputs: read.update(inputs[0].unique().tolist()))
    for spikes in with_silence(net, x):
        output, state = net.step(spikes, state)
        steps.append(flat(output))
    assert {1} <= read <= {-1, 0, 1}
    torch.testing.assert_close(torch.cat(steps), outputs)
    assert not flat(net.step(0 * spikes, state)[0]).any()
    return torch.stack(steps).mean(0), flat(net(x))


ANNS = {name: lambda wiring=wiring: More(wiring) for name, wiring in WIRINGS.items()}
ANNS |= {name: lambda wiring=wiring: Model(wiring) for name, wiring in PLAIN_WIRINGS.items()}
WITH_LAST_FUNCTION = ("softmax", "nested", "log softmax")


@pytest.mark.parametrize("name", ANNS)
@torch.no_grad()
def test_whatever_the_default_recipe_takes(name, tmp_path):
    ann, (seen, unseen) = ANNS[name](), torch.randn(2, 24, 3, 8, 8)
    net = phase_coded(ann, seen)
    assert logit_error(flat(net(unseen)), flat(ann(unseen))) < 0.1
    mean, logits = assert_runs_on_one_clock(net, unseen[:2], tmp_path / "net")
    if name not in WITH_LAST_FUNCTION:
        torch.testing.assert_close(mean, logits)


@pytest.mark.parametrize("name", BLOCKS)
@torch.no_grad()
def test_norms_and_attention(name, tmp_path):
    ann, (seen, unseen) = Tokens(BLOCKS[name]).eval(), torch.randn(2, 32, 3, 8, 8)
    net = phase_coded(ann, seen)
    assert logit_error(net(unseen), ann(unseen)) < 0.1
    torch.testing.assert_close(*assert_runs_on_one_clock(net, unseen[:3], tmp_path / "net"))
    with pytest.raises(ValueError, match='recipe="phase"'):
        convert(ann, seen, recipe="calibrated")


@torch.no_grad()
def test_torchvisions_vision_transformer_and_convnext():
    vit = torchvision.models.VisionTransformer(16, 4, 2, 2, 16, 32, num_classes=5)
    nn.init.normal_(vit.heads.head.weight)
    stages = [torchvision.models.convnext.CNBlockConfig(*each) for each in ((8, 16, 1), (16, None, 1))]
    for ann in (vit, torchvision.models.ConvNeXt(stages, layer_scale=1, num_classes=5)):
        seen, unseen = torch.randn(2, 32, 3, 16, 16)
        assert logit_error(phase_coded(ann.eval(), seen)(unseen), ann(unseen)) < 0.1


def test_what_is_not_spikes_is_charged_at_each_step_that_it_runs():
    x = torch.randn(32, 4, 8)
    net = phase_coded(nn.Sequential(nn.Linear(8, 6), nn.LayerNorm(6), nn.Linear(6, 2)), x, DCTEncoder(7, layout="CL"))
    report = analysis.energy(net, x)
    assert report.multiplications - report.encoder_ops == 7 * 3 * 24
    spikes = net.encoder(x).abs().sum(0).mean()
    assert report.layers[0].snn_ops == pytest.approx(float(spikes) * 4 * 8 * 6)


@pytest.mark.parametrize("name", ["to the input's size", "maximum of its size", "two outputs"])
@torch.no_grad()
def test_other_sizes(name):
    ann, x = model(FOLLOWING[name]), smooth(19, 13)
    assert logit_error(flat(phase_coded(ann, smooth(8, 8))(x)), flat(ann(x))) < 0.1


@pytest.mark.parametrize("options", [{"whiten": "auto"}, {"ycbcr": True}, {"stride": 2}], ids=str)
@pytest.mark.filterwarnings("ignore:The ANN")
@torch.no_grad()
def test_a_given_encoder_keeps_its_steps_and_options(images, options):
    ann = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(32, 4))
    net = phase_coded(ann, images, DCTEncoder(10, **options))
    assert net.encoder.num_steps == 10
    assert logit_error(net(images), ann(net.encoder.ann_input(images))) < 0.06


@torch.no_grad()
def test_features_on_unlike_scales(tmp_path):
    x = torch.rand(200, 4) * torch.tensor([1, 1e3, 1e-2, 5]) + torch.tensor([0, 0, 0, 100])
    ann = nn.Sequential(nn.BatchNorm1d(4, momentum=1), nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))
    ann(x)
    net = phase_coded(ann.eval(), x)
    assert logit_error(net(x), ann(x)) < 0.06
    torch.testing.assert_close(*assert_runs_on_one_clock(net, x[:2], tmp_path / "net"))


@torch.no_grad()
def test_the_tolerance_trades_error_for_spikes_and_latency(images):
    ann = small_ann()
    exact, rough = (phase_coded(ann, images, tolerance=each) for each in (0.005, 0.2))
    assert logit_error(exact(images), ann(images)) < 0.01 < logit_error(rough(images), ann(images)) < 0.3
    assert rough.latency < exact.latency
    assert analysis.energy(rough, images).synaptic_ops < analysis.energy(exact, images).synaptic_ops
    rough.load_state_dict(exact.state_dict())
    assert rough(images).equal(exact(images))


def test_analysis_over_time(images):
    net = phase_coded(small_ann(), images)
    answers = net(images).argmax(1)
    curve = analysis.accuracy_per_step(net, (images, answers))
    assert (len(curve), curve[-1]) == (net.latency, 1)
    logits, steps = analysis.early_exit(net, images, confidence=1)
    torch.testing.assert_close(logits, net(images))
    assert steps.eq(net.latency).all()
    assert 1 < analysis.early_exit(net, images, margin=0)[1].min() < net.latency


def test_what_does_not_apply_is_refused(images):
    net = phase_coded(small_ann(), images)
    for call, message in (
        (lambda: dct_encode.finetune(net, (images, torch.zeros(24))), 'Tune the ANN first.*recipe="calibrated"'),
        (lambda: dct_encode.export.to_nir(net, images), 'phase-coded.*recipe="calibrated"'),
        (lambda: dct_encode.balance_thresholds(net, images), 'no threshold.*recipe="calibrated"'),
        (lambda: dct_encode.export.with_hard_reset(net, images), 'recipe="calibrated"'),
        (lambda: net.load_state_dict(convert(small_ann(), images).state_dict()), 'recipe="calibrated"'),
        (lambda: convert(small_ann(), images, net.encoder), "only with recipe"),
        (lambda: convert(small_ann(), images, recipe="calibrated", tolerance=0.1), "tolerance belongs"),
        (lambda: phase_coded(small_ann(), images, reset="zero"), "no reset"),
        (lambda: phase_coded(small_ann(), images, anytime=True), "anytime"),
        (lambda: phase_coded(small_ann(), images, DCTEncoder(8, on_off=True)), "on_off"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    net.encoder = DCTEncoder(8)
    with pytest.raises(ValueError, match="only with each other"):
        net(images)


@pytest.mark.parametrize("steps", [1, 4, 10])
def test_each_step_of_the_encoder_halves_its_error(images, steps):
    encoder = DCTEncoder(steps, schedule="phase")
    spikes = encoder(images)
    assert (encoder.decode(spikes) - images).abs().max() <= 2**-steps
    assert spikes.equal(torch.stack(list(encoder.stream(images))))
    assert spikes.equal(PhaseNeuron(torch.tensor(1.0), torch.tensor(0.0), 0, steps)(images.expand_as(spikes)))


def test_a_neuron_waits_and_takes_back_what_it_overshot():
    targets = torch.tensor([9.0, 0.9, 0.3, 0.3, 0.3, 9.0]).view(6, 1, 1)
    assert PhaseNeuron(torch.tensor(1.0), torch.tensor(0.0), 1, 4)(targets).flatten().tolist() == [0, 1, -1, 0, 1, 0]


@given(st.lists(st.integers(1, 6), min_size=2, max_size=5), st.integers(0, 3), st.booleans(), st.booleans())
def test_the_kernel_equals_the_reference(shape, start, channels_last, last_axis):
    torch.manual_seed(0)
    x = torch.randn(shape)
    if channels_last and len(shape) > 3:
        x = x.movedim(2, -1).contiguous().movedim(-1, 2)
    channels = () if len(shape) == 2 else shape[-1:] if last_axis else (shape[2], *[1] * (len(shape) - 3))
    settings = torch.rand(channels) + 0.5, torch.randn(channels), start, 3
    torch.testing.assert_close(
        *(PhaseNeuron(*settings, fused=fused).advance(x, ()) for fused in (True, False)), atol=0, rtol=0
    )
