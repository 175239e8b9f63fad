"""`from_native`, against the modules as their frameworks run them."""

import copy

import pytest
import snntorch as snn
import torch
import torch.nn.functional as F
from helpers import assert_works_everywhere, logit_error, with_statistics
from own_modules import ENCODER, MODULES, STEPS, Tutorial, around, jelly, leaky, multi_step
from snntorch import utils
from snntorch.functional import quant
from spikingjelly.activation_based import functional, layer, neuron
from spikingjelly.activation_based.model import sew_resnet, spiking_resnet, spiking_vgg
from torch import nn

import dct_encode
from dct_encode import analysis, dispatch
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.layers.kind import is_weighted

VARIED = [
    "snntorch: tutorial",
    "snntorch: membranes",
    "snntorch: membrane that is reset at once",
    "snntorch: each channel",
    "snntorch: Leaky subtract False",
    "snntorch: Lapicque zero",
    "spikingjelly: voting",
    "spikingjelly: membrane shortcut",
    "spikingjelly: LIFNode None True",
]


@torch.no_grad()
def mean_output(module, takes, images, encoder=ENCODER):
    utils.reset(module)
    functional.reset_net(module)
    spikes = encoder(images)
    inputs = {"step": spikes, "steps": [spikes], "images": [images] * STEPS}[takes]
    outputs = [each[0] if isinstance(each, tuple) else each.clone() for each in map(module, inputs)]
    outputs = outputs[0] if takes == "steps" else torch.stack(outputs)
    return outputs.mean(0) if outputs.ndim == 3 else outputs


def imported(name, images):
    adapter, takes, build = MODULES[name]
    module = with_statistics(build())
    return adapter.from_native(module, ENCODER, images), mean_output(module, takes, images)


@pytest.mark.parametrize("name", MODULES)
def test_the_logits_are_the_modules_mean_output(name, images):
    net, expected = imported(name, images)
    assert expected.std(0).max() > 0.01
    torch.testing.assert_close(net(images), expected)


@pytest.mark.parametrize("name", VARIED)
def test_it_works_everywhere(name, images, tmp_path):
    net, _ = imported(name, images)
    assert analysis.early_exit(net, images, min_steps=STEPS)[0].allclose(net(images), atol=1e-5)
    assert analysis.accuracy_per_step(net, [(images, net(images).argmax(1))])[-1] == 1
    assert_works_everywhere(net, images, tmp_path / "net.safetensors")


@pytest.mark.parametrize("name", VARIED)
def test_it_is_quantised(name, images, tmp_path):
    net, expected = imported(name, images)
    quantised = dct_encode.quantize(net, images)
    assert logit_error(quantised(images), expected) < 0.5
    assert all(layer.weight.abs().max() > 63 for layer in quantised.layers if is_weighted(layer))  # All 8 bits serve.
    dct_encode.save(quantised, tmp_path / "net.safetensors")
    assert dct_encode.load(tmp_path / "net.safetensors")(images).equal(quantised(images))


@pytest.mark.parametrize("name", VARIED)
def test_it_is_fine_tuned(name, images):
    net, _ = imported(name, images)
    labels = torch.arange(len(images)) % 10
    before = F.cross_entropy(net(images), labels)
    weights = [layer.weight for layer in net.layers if is_weighted(layer)]
    assert all(grad.any() for grad in torch.autograd.grad(before, weights))  # The surrogate lets it reach each layer.
    dct_encode.finetune(net, [(images, labels)] * 10, epochs=1, lr=0.01, progress=False)
    assert F.cross_entropy(net(images), labels) < before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["snntorch: membranes", "snntorch: Lapicque zero"])
def test_it_exports_to_onnx(name, images, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    net, expected = imported(name, images)
    torch.onnx.export(net, (images,), tmp_path / "net.onnx", input_names=["images"], verbose=False)
    found = runtime.InferenceSession(tmp_path / "net.onnx").run(None, {"images": images.numpy()})[0]
    assert logit_error(torch.from_numpy(found), expected) < 0.1


@pytest.mark.parametrize("step_mode", ["s", "m"])
@pytest.mark.parametrize(
    ("build", "options"),
    [
        pytest.param(spiking_vgg.spiking_vgg11_bn, {}, marks=pytest.mark.long),
        (spiking_resnet.spiking_resnet18, {}),
        *[(sew_resnet.sew_resnet18, {"cnf": each}) for each in ("ADD", "AND", "IAND")],
    ],
)
@pytest.mark.slow
def test_spikingjellys_models_come_in(build, options, step_mode):
    images = torch.rand(4, 3, 32, 32) * 2 - 1
    model = multi_step(build(spiking_neuron=neuron.IFNode, num_classes=10, **options))
    for norm in model.modules():
        norm.momentum = 1.0
    with torch.no_grad():
        model(ENCODER(images))  # So that every layer fires.
    functional.reset_net(model)
    functional.set_step_mode(model.eval(), step_mode)
    net = dct_sj.from_native(model, ENCODER, images)
    expected = mean_output(model, "step" if step_mode == "s" else "steps", images)
    assert logit_error(net(images), expected) < 0.2


@pytest.mark.parametrize(
    ("adapter", "build", "rate"),
    [
        (dct_snn, lambda: leaky(beta=1.0, threshold=1.0, reset_mechanism="zero"), 2 / 6),
        (dct_sj, neuron.IFNode, 3 / 6),
        (dct_sj, lambda: neuron.LIFNode(2.0, False, 0.75), 3 / 6),
        (dct_sj, lambda: neuron.LIFNode(2.0, False, 0.5, None), 1),
    ],
)
def test_a_potential_on_the_threshold_fires_only_in_spikingjelly(adapter, build, rate, images):
    module = nn.Sequential(nn.Flatten(), nn.Linear(192, 2), build())
    nn.init.zeros_(module[1].weight)
    nn.init.constant_(module[1].bias, 0.5)
    net = adapter.from_native(module, ENCODER, images)
    torch.testing.assert_close(net(images), torch.full((24, 2), float(rate)))
    torch.testing.assert_close(net(images), mean_output(module, "step", images))


def test_the_module_is_left_as_it_was(images):
    module = jelly().train()
    module(ENCODER(images)[0])
    state, membrane = copy.deepcopy(module.state_dict()), module[2].v.clone()
    net = dct_sj.from_native(module, ENCODER, images)
    torch.testing.assert_close(module.state_dict(), state, atol=0, rtol=0)
    assert module.training
    assert module[2].v.equal(membrane)
    assert not {each.data_ptr() for each in net.parameters()} & {each.data_ptr() for each in module.parameters()}


@pytest.mark.parametrize(
    ("adapter", "build", "name"),
    [
        (dct_snn, lambda: snn.SConv2dLSTM(4, 4, 3, init_hidden=True), "SConv2dLSTM"),
        (dct_sj, neuron.QIFNode, "QIFNode"),
        (dct_sj, neuron.IzhikevichNode, "IzhikevichNode"),
        (dct_sj, lambda: layer.ElementWiseRecurrentContainer(neuron.IFNode(), torch.mul), "RecurrentContainer"),
    ],
)
def test_other_neurons_are_refused_by_name(adapter, build, name, images):
    with pytest.raises(ValueError, match=name):
        adapter.from_native(around(build()), ENCODER, images)


def test_the_first_layer_that_differs_is_named(images):
    class Delayed(Tutorial):
        def forward(self, x):
            mem1, mem2, spikes = self.lif1.init_leaky(), self.lif2.init_leaky(), []
            for step, each in enumerate(x):
                spk1, mem1 = self.lif1(F.max_pool2d(self.conv(each), 2), mem1)
                spk2, mem2 = self.lif2(self.fc(spk1.flatten(1)) * (1 + step), mem2)
                spikes.append(spk2)
            return torch.stack(spikes)

    with pytest.raises(ValueError, match="first differs from the module in the input of 'lif2'"):
        dct_snn.from_native(Delayed(), ENCODER, images)


def test_a_step_in_the_middle_is_refused(images):
    with pytest.raises(ValueError, match=r"torch\.stack"):
        dct_snn.from_native(Tutorial(lambda spikes, membranes: membranes[2]), ENCODER, images)


def test_another_encoder_than_the_one_inside_is_refused(images):
    module = nn.Sequential(dct_sj.DCTEncoder(STEPS, whiten=False), jelly())
    with pytest.raises(ValueError, match="encoder inside"):
        dct_sj.from_native(module, ENCODER, images)


@pytest.mark.parametrize("name", ["snntorch: Leaky zero True", "spikingjelly: LIFNode 0.0 True"])
def test_nir_gets_the_neurons_that_it_has(name, images):
    graph = dct_encode.export.to_nir(imported(name, images)[0], images)
    assert sum(type(node).__name__ == "LIF" for node in graph.nodes.values()) == 1


def test_nir_refuses_other_neurons(images):
    with pytest.raises(ValueError, match="reset"):
        dct_encode.export.to_nir(imported("snntorch: Lapicque zero", images)[0], images)


@pytest.mark.parametrize("bits", [None, 8])
@pytest.mark.parametrize("name", ["snntorch: tutorial", "snntorch: each channel", "spikingjelly: multi-step"])
@torch.no_grad()
def test_the_kernels_give_what_plain_torch_gives(name, bits, images, monkeypatch):
    net, _ = imported(name, images)
    net = dct_encode.quantize(net, images, progress=False) if bits else net
    fast = net(images)
    net.checkpoint_steps = 2
    torch.testing.assert_close(net(images), fast)
    monkeypatch.setattr(dispatch, "BACKENDS", [])
    torch.testing.assert_close(net(images), fast)


class WithLastFunction(nn.Module):
    def __init__(self, function, of_the_mean):
        super().__init__()
        self.layers = nn.Sequential(nn.Flatten(), nn.Linear(192, 16), leaky(), nn.Linear(16, 5))
        self.layers[-1].weight.data *= 20
        self.function, self.of_the_mean = function, of_the_mean

    def forward(self, spikes):
        utils.reset(self.layers)
        outputs = torch.stack([self.layers(step) for step in spikes])
        return self.function(outputs.mean(0), dim=1) if self.of_the_mean else self.function(outputs, dim=2)


@pytest.mark.parametrize("of_the_mean", [True, False])
@pytest.mark.parametrize("function", [F.softmax, F.log_softmax])
def test_a_last_softmax_is_applied_once_and_survives_quantisation(function, of_the_mean, images, tmp_path):
    module = WithLastFunction(function, of_the_mean)
    expected = mean_output(module, "steps", images)
    net = dct_snn.from_native(module, ENCODER, images)
    torch.testing.assert_close(net(images), expected)
    chances = expected if function is F.softmax else expected.softmax(1)
    assert [top[0][1] for top in net.classify(images, top=1)] == pytest.approx(chances.amax(1).tolist(), abs=1e-5)
    labels = chances.argmax(1)
    assert dct_encode.finetune(net, [(images, labels)], lr=0) == [
        pytest.approx(-chances.amax(1).log().mean().item(), abs=1e-4)
    ]
    small = dct_encode.quantize(net, images, progress=False)
    assert logit_error(small(images), expected) < 0.2
    dct_encode.save(small, tmp_path / "net")
    assert dct_encode.load(tmp_path / "net")(images).equal(small(images))
    assert analysis.early_exit(net, images, 0.25)[1].min() < STEPS
    if of_the_mean or function is F.log_softmax:
        assert dct_encode.export.to_c(small, tmp_path).flash
    else:
        with pytest.raises(ValueError, match="softmax"):
            dct_encode.export.to_c(small, tmp_path)


@pytest.mark.parametrize("bits", [None, 8])
def test_spikes_as_outputs_exit_early_once_their_counts_decide(bits):
    module = nn.Sequential(nn.Linear(10, 10, bias=False), snn.Leaky(0.5, init_hidden=True))
    module[0].weight.data = 1.5 * torch.eye(10)
    rows = torch.cat([torch.eye(10), torch.ones(1, 10)])
    net = dct_snn.from_native(module, dct_encode.DCTEncoder(16, layout="C"), rows)
    net = dct_encode.quantize(net, rows, progress=False) if bits else net
    logits, steps = analysis.early_exit(net, rows, confidence=0.9)
    assert logits[:10].argmax(1).tolist() == list(range(10))
    assert steps.tolist() == [5] * 10 + [16]  # e^5 / (e^5 + 9) is the first above 0.9.


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_encoder_layer_inside_draws_no_warning(images):
    module = nn.Sequential(dct_snn.DCTEncoder(ENCODER), nn.Flatten(), nn.Linear(192, 5), leaky())
    assert dct_snn.from_native(module, ENCODER, images)(images).shape == (24, 5)


@pytest.mark.parametrize("adapter", [dct_snn, dct_sj], ids=["snntorch", "spikingjelly"])
def test_a_layer_of_ours_inside_the_module_comes_back_without_hooks(adapter):
    rows = torch.randn(64, 12)
    net = dct_encode.convert(nn.Sequential(nn.Linear(12, 8), nn.ReLU()), rows, ENCODER, progress=False)
    torch.testing.assert_close(adapter.from_native(adapter.to_native(net), net.encoder, rows)(rows), net(rows))


def test_other_spikes_from_the_same_currents_are_noticed(images):
    module = around(leaky())
    module[1].register_forward_hook(lambda layer, inputs, spikes: spikes.zero_(), prepend=True)
    with pytest.raises(ValueError, match="first differs from the module in the spikes of '1'"):
        dct_snn.from_native(module, ENCODER, images)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"state_quant": quant.state_quant(4)}, "state_quant"),
        ({"inhibition": True}, "inhibition"),
        ({"graded_spikes_factor": 2.0}, "graded spikes"),
        ({"threshold": torch.inf}, "threshold is infinite"),
    ],
)
@pytest.mark.filterwarnings("ignore:Inhibition")
def test_options_that_change_the_spikes_are_refused_with_their_cause(options, cause, images):
    with pytest.raises(ValueError, match=rf"'1' \(Leaky\).*{cause}"):
        dct_snn.from_native(around(leaky(**options)), ENCODER, images)


@pytest.mark.parametrize("output", [1, -1, "membranes"])
def test_output_picks_among_several(output, images):
    def finish(*records):
        stacked = tuple(map(torch.stack, records))
        return dict(zip(("spikes", "membranes"), stacked, strict=True)) if isinstance(output, str) else stacked

    module = Tutorial(finish)
    module.lif2.threshold.fill_(1000)
    with pytest.raises(ValueError, match=r"the first is 0.*output=1"):
        dct_snn.from_native(module, ENCODER, images)
    with pytest.raises(ValueError, match="no output 2"):
        dct_snn.from_native(module, ENCODER, images, output=2)
    net = dct_snn.from_native(module, ENCODER, images, output=output)
    torch.testing.assert_close(net(images), module(ENCODER(images))[output].mean(0))


@pytest.mark.parametrize("own_steps", [4, 8])
def test_a_wrong_number_of_steps_is_named(own_steps, images):
    class FixedSteps(Tutorial):
        def forward(self, x):
            return super().forward(torch.stack([x[step % len(x)] for step in range(own_steps)]))

    with pytest.raises(ValueError, match=f"through {own_steps} steps, but the encoder has {STEPS}"):
        dct_snn.from_native(FixedSteps(), ENCODER, images)


def test_a_layer_that_nir_lacks_is_called_by_its_function(images):
    module = nn.Sequential(nn.MaxPool2d(2), nn.Flatten(), nn.Linear(48, 3), leaky(reset_mechanism="zero"))
    with pytest.raises(ValueError, match=r"'0' \(max_pool2d\)"):
        dct_encode.export.to_nir(dct_snn.from_native(module, ENCODER, images), images)


def test_a_hook_that_replaces_a_layers_input_is_named_as_a_cause(images):
    module = nn.Sequential(nn.Conv2d(3, 4, 3), leaky())
    module[0].register_forward_pre_hook(lambda layer, inputs: 2 * inputs[0])
    with pytest.raises(ValueError, match="Remove any hook that replaces a layer's input"):
        dct_snn.from_native(module, ENCODER, images)
