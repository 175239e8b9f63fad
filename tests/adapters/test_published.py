"""The modules that people publish: they import, learn as they did, and go all the way."""

import copy
from functools import partial

import pytest
import snntorch as snn
import torch
import torch.nn.functional as F
from helpers import gradients, logit_error, with_statistics
from published_modules import CASES, STEPS, WIDTH, Looping, along_second, around, both, still
from snntorch import spikegen, surrogate
from spikingjelly.activation_based import layer, neuron
from torch import nn

import dct_encode
from dct_encode import DCTEncoder, DirectEncoder, FrameEncoder, analysis, dispatch
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.conversion.forms import neurons_of
from dct_encode.neuron.foreign import reset_all

every_case = pytest.mark.parametrize("name", CASES)
MERGED = ("repeated", "norm", "linear recurrence", "in a recurrence")  # Their parameters are not the module's.


def imported(name):
    case = CASES[name]
    module, x = with_statistics(case.build()), case.inputs()
    return module, case.adapter.from_native(module, case.encoder, x, output=case.output), x


def learning(module):
    return [each for each in module.parameters() if each.requires_grad]


def directions(output, module):
    """Each parameter's gradient, of length 1, in an order that does not depend on names."""
    grads = [F.normalize(each.flatten(), dim=0) for each in gradients(output, learning(module))]
    return sorted(grads, key=lambda grad: (len(grad), round(float(grad @ torch.linspace(1, 2, len(grad))), 2)))


def run_native(native, net, x):
    reset_all(native)
    outputs = torch.stack([native(step) for step in net.encoder(x)])
    return {"mean": outputs.mean(0), "sum": outputs.sum(0), "last": outputs[-1]}[net._config.reduction]


@every_case
def test_it_gives_the_modules_logits_and_gradients(name, monkeypatch):
    module, net, x = imported(name)
    for each in neurons_of(module):
        each.train()  # In eval mode, the older SpikingJelly cuts the gradient.
    expected = CASES[name].logits(module, x)
    assert expected.std(0).max() > 0.01
    torch.testing.assert_close(net(x), expected, atol=1e-4, rtol=1e-4)
    fast = gradients(net(x), learning(net))
    if not any(word in name for word in MERGED):
        wanted = directions(expected, module)
        torch.testing.assert_close(directions(net(x), net), wanted, atol=1e-3, rtol=0)
        for adapter in (dct_snn, dct_sj):
            native = adapter.to_native(net).train()
            torch.testing.assert_close(directions(run_native(native, net, x), native), wanted, atol=1e-3, rtol=0)
    monkeypatch.setattr(dispatch, "BACKENDS", [])
    torch.testing.assert_close(gradients(net(x), learning(net)), fast, atol=1e-3, rtol=1e-3)


@every_case
def test_it_is_saved_stepped_analysed_and_translated(name, tmp_path):
    _, net, x = imported(name)
    logits = net(x).detach()
    dct_encode.save(net, tmp_path / "net")
    loaded = dct_encode.load(tmp_path / "net")
    assert loaded(x).equal(logits)
    assert [each.requires_grad for each in loaded.parameters()] == [each.requires_grad for each in net.parameters()]
    state = None
    for step, expected in zip(net.encoder(x), net.outputs(x), strict=True):
        output, state = net.step(step, state)
        torch.testing.assert_close(output, expected)
    assert analysis.accuracy_per_step(net, [(x, logits.argmax(1))])[-1] == 1
    torch.testing.assert_close(analysis.early_exit(net, x, 1)[0], logits)
    assert analysis.energy(net, x).layers[0].spike_rate is None  # Counts and analog values are multiplied.
    for adapter in (dct_snn, dct_sj):
        torch.testing.assert_close(adapter.from_network(net)(x), logits)
        torch.testing.assert_close(run_native(adapter.to_native(net), net, x), logits)
    net.checkpoint_steps = 3
    torch.testing.assert_close(copy.deepcopy(net)(x), logits)


@every_case
def test_it_is_quantised(name, tmp_path, monkeypatch):
    _, net, x = imported(name)
    if name == "Alpha, subtract":
        with pytest.raises(ValueError, match=r"'1' \(GeneralLIF\). Its reset divides"):
            dct_encode.quantize(net, x, progress=False)
        return
    small = dct_encode.quantize(net, x, progress=False)
    assert logit_error(small(x), net(x)) < 0.5
    dct_encode.save(small, tmp_path / "net")
    expected = small(x)
    monkeypatch.setattr(dispatch, "BACKENDS", [])
    assert dct_encode.load(tmp_path / "net")(x).equal(expected)


@pytest.mark.parametrize("name", ["sum", "last membrane", "batch first", "RSynaptic, subtract"])
@pytest.mark.parametrize("steps", [1, 3, 24, 40])
def test_frames_may_have_any_length(name, steps):
    module, net, _ = imported(name)
    x = torch.rand(5, steps, 12)
    torch.testing.assert_close(net(x), CASES[name].logits(module, x), atol=1e-4, rtol=1e-4)


def test_counts_of_events_keep_their_values():
    _, net, x = imported("batch first")
    assert x.amax() > 1
    assert net(x.byte()).equal(net(x))
    assert net(x.long().numpy()).equal(net(x))
    assert net.classify([x[0], x[1, :3]]) == [str(int(net(each[None]).argmax())) for each in (x[0], x[1, :3])]


@pytest.mark.parametrize(("name", "size"), [("still, repeated", (10, 14)), ("pools by size", (9, 9))])
def test_a_network_that_takes_other_sizes_keeps_doing_so(name, size):
    module, net, x = imported(name)
    x = torch.rand(*x.shape[:-2], *size)
    torch.testing.assert_close(net(x), CASES[name].logits(module, x))


def test_a_norm_for_each_step_refuses_more_steps():
    _, net, x = imported("norm for each step")
    net.encoder = DirectEncoder(STEPS + 1)
    with pytest.raises(ValueError, match=f"for each of {STEPS} steps"):
        net(x)


def test_a_module_that_takes_one_batch_size_comes_in():
    module = Looping(lambda x: [x.view(16, 12)] * STEPS, both)
    x = torch.rand(16, 3, 4)
    torch.testing.assert_close(dct_snn.from_native(module, DirectEncoder(STEPS), x)(x[:5]), module(x)[0].mean(0)[:5])


def test_frozen_weights_stay_frozen(tmp_path):
    module = around(snn.RLeaky(0.9, linear_features=WIDTH, learn_recurrent=False, init_hidden=True))
    module[0].requires_grad_(False)
    x = torch.rand(32, 12)
    dct_encode.save(dct_snn.from_native(module, DirectEncoder(4), x), tmp_path / "net")
    net = dct_encode.load(tmp_path / "net")
    before = copy.deepcopy(net.state_dict())
    dct_encode.finetune(net, (x, torch.arange(32) % 5), progress=False)
    assert [key for key, value in net.state_dict().items() if not value.equal(before[key])] == [
        "layers.2.weight",
        "layers.2.bias",
    ]


@pytest.mark.parametrize(("dropout", "is_locked"), [(nn.Dropout, False), (layer.Dropout, True)])
def test_dropout_draws_its_masks_as_the_modules_does(dropout, is_locked):
    x = torch.rand(8, 12)
    net = dct_sj.from_native(nn.Sequential(neuron.IFNode(1e-6), dropout(0.5)), DirectEncoder(4), x).train()
    runs = [net.outputs(x)]
    for native in (dct_snn.to_native(net), dct_sj.to_native(net)):
        runs.append(torch.stack([native(x) for _ in range(4)]))
    for outputs in runs:
        assert outputs.unique().tolist() == [0, 2]
        assert outputs[1:].equal(outputs[:-1]) == is_locked


def test_a_surrogate_that_we_lack_runs_and_is_named_in_training():
    module = around(snn.Leaky(0.9, spike_grad=surrogate.spike_rate_escape(), init_hidden=True))
    x = torch.rand(32, 12)
    net = dct_snn.from_native(module, DirectEncoder(4), x)
    assert net(x).std() > 0
    with pytest.raises(ValueError, match="surrogate gradient 'spike_rate_escape'"):
        dct_encode.finetune(net, (x, torch.arange(32) % 5), progress=False)


def test_energy_counts_analog_input_and_recurrence():
    module = around(snn.RLeaky(0.9, linear_features=WIDTH, init_hidden=True))
    x = torch.rand(16, 12)
    net = dct_snn.from_native(module, DirectEncoder(4), x)
    reports = [analysis.energy(each, x, encoder=DirectEncoder(4)) for each in (net, dct_sj.to_native(net), module)]
    for report in reports:
        assert report.multiplications == 4 * 12 * WIDTH
        assert [each.ann_ops for each in report.layers] == [12 * WIDTH, WIDTH**2, WIDTH * 5]
    assert reports[0].synaptic_ops == pytest.approx(reports[0].spikes * (WIDTH + 5)) == reports[1].synaptic_ops
    assert not analysis.energy(net, x.round()).multiplications


@pytest.mark.parametrize(
    "name", ["still, own loop", "still, flattened", "still, repeated", "batch first", "sum", "learned"]
)
@pytest.mark.parametrize("count", [24, STEPS])
def test_a_module_of_any_form_is_measured_and_tuned_as_it_is(name, count):
    module, net, x = imported(name)
    data = [(x[:count], net(x[:count]).argmax(1))]
    options = {"encoder": CASES[name].encoder, "progress": False}
    assert dct_encode.evaluate(module, data, **options) == 1
    assert dct_encode.evaluate(nn.Sequential(options["encoder"], module), data) == 1
    assert analysis.accuracy_per_step(module, data, **options) == analysis.accuracy_per_step(net, data)
    assert analysis.energy(module, data, **options).snn_pj == pytest.approx(analysis.energy(net, data).snn_pj)
    losses = dct_encode.finetune(module, data * 5, 2, lr=0.01, **options)
    assert losses[1] < losses[0]


@pytest.mark.parametrize(
    "encoder", [partial(spikegen.rate, num_steps=STEPS), DCTEncoder(STEPS, layout="C")], ids=["rate", "ours"]
)
def test_any_encoder_serves(encoder):
    x = torch.eye(12).repeat(4, 1)
    data = [(x, torch.arange(48) % 12 % 5)]
    module = Looping(along_second, both)
    dct_encode.finetune(module, data * 60, lr=0.02, encoder=encoder, output=1, progress=False)
    assert dct_encode.evaluate(module, data, encoder=encoder, output=1) > 0.9
    assert len(analysis.accuracy_per_step(module, data, encoder=encoder)) == STEPS
    assert analysis.energy(module, data, encoder=encoder).layers[0].spike_rate == pytest.approx(STEPS / 12)
    net = dct_snn.from_native(module, encoder, x, output=1)
    assert dct_encode.evaluate(net, data) > 0.9
    assert dct_encode.evaluate(net, data, encoder=DirectEncoder(STEPS)) > 0.9


def test_a_module_that_repeats_its_input_takes_spikes_once_it_is_imported():
    module, data = Looping(still, both), [(torch.rand(8, 12), torch.zeros(8))]
    with pytest.raises(ValueError, match=r"repeats one input.*from_native"):
        dct_encode.evaluate(module, data, encoder=DCTEncoder(STEPS))
    assert 0 <= dct_encode.evaluate(dct_snn.from_native(module, DCTEncoder(STEPS), data), data) <= 1


def test_a_silent_first_output_is_not_scored():
    module = Looping(still, both, threshold=1000.0)
    with pytest.raises(ValueError, match="output=1"):
        dct_encode.evaluate(module, [(torch.rand(8, 12), torch.zeros(8))])


@pytest.mark.parametrize("encoder", [DirectEncoder(3), FrameEncoder()])
def test_the_plain_encoders_refuse_nan(encoder):
    with pytest.raises(ValueError, match="NaN"):
        encoder(torch.full((2, 3, 4), torch.nan))


@pytest.mark.parametrize("as_generator", [False, True])
def test_finetune_refits_the_first_layer_once_after_analog_input(as_generator, photos):
    module = nn.Sequential(
        nn.Conv2d(3, 4, 5, bias=False), snn.Leaky(0.9, 0.3, init_hidden=True), nn.Flatten(), nn.LazyLinear(3)
    )
    module(photos[:1])
    net = dct_snn.from_native(module, DirectEncoder(4), photos)
    first = net.layers[0]
    wanted = first(photos).detach()
    net.encoder = DCTEncoder(4, whiten="auto")
    rates = net.encoder(photos).mean(0)
    before = logit_error(first(rates), wanted)
    batches = [(part, torch.zeros(len(part))) for part in photos.split(32)]
    dct_encode.finetune(net, iter(batches) if as_generator else batches, lr=0, progress=False)
    assert logit_error(first(rates), wanted) < 0.8 * before
    refitted = first.weight.clone()
    dct_encode.finetune(net, batches, lr=0, progress=False)
    assert first.weight.equal(refitted)
