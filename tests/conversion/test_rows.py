"""Tables: unscaled features, outliers, regression and DataFrames."""

import pandas
import pytest
import torch
import torch.nn.functional as F
from sklearn import datasets
from torch import nn

import dct_encode
from dct_encode import DCTEncoder, convert, evaluate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def trained(rows, targets, outputs, loss, steps):
    ann = nn.Sequential(nn.Linear(rows.shape[1], 48), nn.ReLU(), nn.Linear(48, outputs))
    optimizer = torch.optim.Adam(ann.parameters(), 5e-3)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(ann(rows), targets).backward()
        optimizer.step()
    return ann


def wine(seed=0):
    """An ANN that learned on raw units, and its training and test rows."""
    torch.manual_seed(seed)
    rows, labels = map(torch.tensor, datasets.load_wine(return_X_y=True))
    train, test = ((rows[part].float(), labels[part]) for part in torch.randperm(178).split(120))
    return trained(*train, 3, F.cross_entropy, 400), train, test


@pytest.mark.parametrize("seed", range(4))
def test_it_takes_the_steps_that_keep_the_answers(seed):
    ann, train, test = wine(seed)
    net = convert(ann, train[0])
    assert evaluate(net, test) > evaluate(ann, test) - 0.02 > 0.8
    assert (net.agreement.same_answers, net.agreement.samples) == (1, 24)


def test_a_given_encoder_keeps_its_steps_and_the_figure_shows_the_loss():
    ann, (rows, labels), _ = wine()
    with pytest.warns(UserWarning, match="another class"):
        net = convert(ann, rows, DCTEncoder(2))
    assert net.latency == 2
    assert net.agreement.same_answers < 0.9
    dct_encode.finetune(net, (rows, labels), progress=False)
    assert net.agreement is None


def test_a_state_dict_brings_the_steps_that_were_chosen(tmp_path):
    ann, (rows, _), _ = wine()
    chosen = convert(ann, rows)
    with pytest.warns(UserWarning, match="more steps"):
        given = convert(ann, rows, DCTEncoder(16))
    assert chosen.latency > 16
    dct_encode.save(chosen, tmp_path / "net")
    other = convert(ann, rows)
    for source in (given, dct_encode.load(tmp_path / "net")):
        other.load_state_dict(source.state_dict())
        assert other(rows).equal(source(rows))


@pytest.mark.parametrize("outlier", [100, -1e6])
@pytest.mark.parametrize("options", [{}, {"encoder": DCTEncoder(16)}, {"recipe": "phase"}], ids=str)
def test_one_outlier_does_not_spoil_a_regression(outlier, options):
    rows, targets = (torch.tensor(each).float() for each in datasets.load_diabetes(return_X_y=True))
    rows, targets = ((each - each.mean(0)) / each.std(0) for each in (rows, targets[:, None]))
    ann = trained(rows[:340], targets[:340], 1, F.mse_loss, 60)
    spoilt = rows[:340].clone()
    spoilt[7, 2] = outlier
    net = convert(ann, spoilt, **options)
    assert F.mse_loss(net(rows[340:]), targets[340:]) < F.mse_loss(ann(rows[340:]), targets[340:]) + 0.02 < 0.6
    assert net.agreement.same_answers is None


@pytest.mark.parametrize("shape", [(200, 4), (200, 3, 30), (200, 1, 8, 8)])
def test_a_range_leaves_out_an_outlier_and_nothing_else(shape):
    clean = torch.randn(shape)
    encoder = DCTEncoder(16).calibrate(clean)
    assert encoder.thresholds[1] == pytest.approx(clean.abs().max() / 16)
    spoilt = torch.cat([clean, 500 * clean[:1]])
    assert DCTEncoder(16).calibrate(spoilt)(clean).equal(encoder(clean))


def test_a_data_frame_is_its_numbers():
    ann, (rows, labels), _ = wine()
    frame, series = pandas.DataFrame(rows.double().numpy()).add_prefix("x").astype({"x12": int}), pandas.Series(labels)
    net = convert(ann, frame)
    assert net(frame).equal(convert(ann, rows)(rows))
    assert evaluate(net, (frame, series)) == evaluate(net, (rows, labels))
    assert evaluate(net, [frame, series]) == evaluate(net, (rows, labels))
    assert convert(ann, [frame[:60], frame[60:]])(rows).equal(convert(ann, [rows[:60], rows[60:]])(rows))
    with pytest.raises(TypeError, match=r"other than numbers.*red"):
        convert(ann, frame.assign(x0="red"))


def test_no_later_step_warns_of_input_that_nobody_passed(tmp_path):
    ann, (rows, _), _ = wine()
    small = dct_encode.quantize(convert(ann, rows), rows)
    assert "at most" in str(dct_encode.export.to_c(small, tmp_path))
    assert "at most" not in str(dct_encode.export.to_c(small, tmp_path, images=rows))
