import json

import numpy as np
import pytest
import torch
from helpers import small_ann
from torch import nn

from dct_encode import DCTEncoder, analysis, convert, evaluate


def test_accuracy_per_step_is_that_of_shorter_runs(images):
    net = convert(small_ann(), images, DCTEncoder(32, schedule="cyclic"), anytime=True)
    batches = [(images, net(images).argmax(1))]
    curve = analysis.accuracy_per_step(net, batches)
    assert (len(curve), curve[-1]) == (32, 1)
    for steps in (2, 16):
        net.encoder = net.encoder.replace(num_steps=steps, schedule="cyclic")
        assert curve[steps - 1] == evaluate(net, batches)


@pytest.mark.parametrize("last_cycle", [False, True])
def test_accuracy_per_frequency(images, last_cycle):
    net = convert(nn.Sequential(nn.Flatten(), nn.Linear(192, 10)), images, DCTEncoder(32, schedule="cyclic"))
    encoder = net.encoder
    curve = analysis.accuracy_per_frequency(net, iter([(images, net(images).argmax(1))]), last_cycle=last_cycle)
    assert list(curve) == list(range(1, 17))
    assert curve[1] < curve[16] == 1
    assert (curve[1] > 0.5) == last_cycle
    assert net.encoder is encoder


@pytest.fixture
def last(net, images):
    """The network's last layer, scaled so that samples become sure at different steps."""
    layer = net.named_layers()["9"]
    with torch.no_grad():
        layer.bias -= net(images).mean(0)
        layer.weight *= 100
        layer.bias *= 100
    return layer


def test_early_exit_skips_the_work_of_finished_samples(net, last, images):
    outputs = []
    last.register_forward_hook(lambda module, inputs, output: outputs.append(output.detach()))
    net(images)
    totals = outputs.pop().unflatten(0, (16, 24)).cumsum(0)
    sure = (totals / 16).softmax(2).amax(2) >= 0.8
    sure[-1], sure[:1] = True, False
    expected = sure.int().argmax(0) + 1

    logits, steps = analysis.early_exit(net, images, 0.8, min_steps=2)
    assert steps.equal(expected)
    assert len(steps.unique()) > 2
    assert sum(map(len, outputs)) == steps.sum()
    torch.testing.assert_close(logits, totals[steps - 1, range(24)] / steps[:, None], atol=1e-3, rtol=1e-3)
    assert (analysis.early_exit(net, images, 1)[1] == 16).all()


@pytest.mark.usefixtures("last")
def test_a_margin_stops_a_sample_when_its_summed_output_leads_by_that_much(net, images):
    ranked = net.outputs(images).detach().cumsum(0).sort(2).values
    leads = ranked[..., -1] - ranked[..., -2]
    margin = float(leads[-1].mean())
    expected = torch.tensor([next((t for t, lead in enumerate(each, 1) if lead >= margin), 16) for each in leads.T])
    assert len(expected.unique()) > 2
    assert analysis.early_exit(net, images, np.float64(1), margin=np.float64(margin))[1].equal(expected)
    assert (analysis.early_exit(net, images, margin=0, min_steps=3)[1] == 3).all()

    by_confidence = analysis.early_exit(net, images, 0.6)[1]
    assert (by_confidence < expected).any()
    assert analysis.early_exit(net, images, 0.6, margin=margin)[1].equal(torch.minimum(by_confidence, expected))


@pytest.mark.parametrize("margin", [-1, float("nan")])
def test_a_margin_that_is_no_lead_is_refused(net, images, margin):
    with pytest.raises(ValueError, match="margin is a lead in logits"):
        analysis.early_exit(net, images, margin=margin)


def test_energy_is_the_papers_formula(images):
    ann = nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(36, 7), nn.Linear(7, 2))
    net = convert(ann, images, DCTEncoder(32, schedule="cyclic"))
    report = analysis.energy(net, images.split(10))
    spikes = []
    net.named_layers()["1"].register_forward_hook(lambda module, inputs, output: spikes.append(output))
    net(images)
    rates = {"input": net.encoder(images).abs().sum(0).mean().item(), "1": spikes[0].sum(0).mean().item()}
    ops = [3 * 3 * 3 * 6 * 6 * 4, 36 * 7, 7 * 2]
    encoder_ops = 2 * 16 * 3 * 8 * 8
    snn = 4.6 * encoder_ops + 0.9 * (rates["input"] * ops[0] + rates["1"] * ops[1]) + 4.6 * 32 * ops[2]
    assert report.spike_rates == pytest.approx(rates, 1e-3)
    assert [layer.ann_ops for layer in report.layers] == ops
    assert report.ratio == pytest.approx(4.6 * sum(ops) / snn, 1e-3)
    assert f"energy ratio {report.ratio:.2f}" in str(report)


def test_on_and_off_channels_cost_what_signed_spikes_do(images):
    ann = small_ann()
    signed, split = (analysis.energy(convert(ann, images, DCTEncoder(8, on_off=on)), images) for on in (False, True))
    assert split.ratio == pytest.approx(signed.ratio, 1e-3)


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_a_layer_that_cannot_be_counted_is_not_skipped(net, images):
    with pytest.raises(ValueError, match=r"layer '9'.*quantized.*Linear"):
        analysis.energy(torch.ao.quantization.quantize_dynamic(net), images)


def test_the_energy_follows_the_prices_and_the_rows_hold_all_of_it(net, images):
    report = analysis.energy(net, images, add_pj=0.03, multiply_pj=0.2)
    totals = {name: sum(row[name] for row in report.rows()) for name in ("ann_ops", "additions", "multiplications")}
    assert report.ann_pj == pytest.approx(0.2 * totals["ann_ops"])
    assert report.snn_pj == pytest.approx(0.03 * totals["additions"] + 0.2 * totals["multiplications"])
    assert json.loads(json.dumps(report.rows())) == report.rows()
