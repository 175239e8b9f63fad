import pytest
import torch
from helpers import logit_error
from sklearn import datasets
from torch import nn

from dct_encode import DCTEncoder, convert, evaluate, finetune, load, save


def with_depth(count, near=500.0):
    images = torch.rand(count, 4, 8, 8)
    images[:, 3] = near + 3000 * images[:, 3]
    return images


@pytest.mark.parametrize("table", [datasets.load_wine, datasets.load_breast_cancer, datasets.load_iris])
def test_raw_tables_convert_within_two_points(table):
    x, y = map(torch.tensor, table(return_X_y=True))
    x = x.float()
    ann = nn.Sequential(nn.BatchNorm1d(x.shape[1]), nn.Linear(x.shape[1], 32), nn.ReLU(), nn.Linear(32, 3))
    finetune(ann, (x[::2], y[::2]), 100, lr=0.01, progress=False)
    net = convert(ann, x[::2])
    assert net.encoder(x).any(0).any(0).all()
    assert evaluate(net, (x, y)) > evaluate(ann, (x, y)) - 0.02 > 0.9


@pytest.mark.parametrize("near", [0, 9000])
@pytest.mark.parametrize(("padding", "options"), [(1, {}), (0, {"on_off": True}), (0, {"stride": 2})])
def test_colour_beside_depth(near, padding, options, tmp_path):
    x, unseen = with_depth(256, near).chunk(2)
    first = nn.Conv2d(4, 8, 3, padding=padding)
    first.weight.data[:, 3] /= 3000
    first.bias.data -= first.weight.data[:, 3].sum((1, 2)) * near
    ann = nn.Sequential(first, nn.ReLU(), nn.AdaptiveAvgPool2d(4), nn.Flatten(), nn.Linear(128, 4))
    net = convert(ann, x, DCTEncoder(32, schedule="progressive", **options))
    assert logit_error(net(unseen), ann(net.encoder.ann_input(unseen))) < 0.2
    save(net, tmp_path / "net")
    assert load(tmp_path / "net")(unseen).equal(net(unseen))


@pytest.mark.parametrize(
    ("shape", "dims"), [((40, 3), None), ((40, 3, 20), 1), ((40, 3, 20), None), ((8, 3, 5, 5), None)]
)
def test_each_channel_decodes_to_its_own_precision(shape, dims):
    spans, offsets = (torch.tensor(each).view(-1, *[1] * (len(shape) - 2)) for each in ([1e-3, 1, 50], [0, -400, 0]))
    x = torch.rand(shape) * spans + offsets
    encoder = DCTEncoder(64, dims=dims, schedule="progressive").calibrate(x.split(7))
    assert ((encoder.decode(encoder(x)) - x).abs().mean(0) < spans / 40).all()
    assert encoder.ann_input(x).equal(x)
    assert encoder.replace(fused=False)(x).equal(encoder(x))
    restored = DCTEncoder(64, dims=dims, schedule="progressive")
    restored.load_state_dict(encoder.state_dict())
    assert restored(x).equal(encoder(x))


def test_like_scales_keep_one_range():
    digits = torch.tensor(datasets.load_digits().data).float()
    for x in (digits, (digits - 5) / 6, torch.randn(64, 3, 8, 8), torch.randn(3, 500)):
        assert DCTEncoder(8).calibrate(x)(x).equal(DCTEncoder(8).calibrate(x, per_channel=False)(x))
    assert not DCTEncoder(8).calibrate(digits)(digits).equal(DCTEncoder(8).calibrate(digits, per_channel=True)(digits))


def test_rare_flags_beside_one_large_column():
    x = torch.cat([torch.rand(400, 1) * 1e5, (torch.rand(400, 9) < 0.05).float()], 1)
    encoder = DCTEncoder(16, schedule="progressive").calibrate(x)
    assert encoder.decode(encoder(x))[:, 1:].round().equal(x[:, 1:])


def test_what_the_ranges_do_not_cover():
    encoder = DCTEncoder(8).calibrate(with_depth(8))
    with pytest.raises(ValueError, match="each of 4 channels"):
        encoder(torch.rand(2, 3, 8, 8))
    with pytest.raises(ValueError, match="Scale it as the calibration images"):
        encoder(with_depth(2) + 10)
    with pytest.raises(ValueError, match="percentiles"):
        DCTEncoder.paper().calibrate(with_depth(8), per_channel=True)
    with pytest.raises(ValueError, match="same channels"):
        encoder.calibrate([torch.rand(2, 5), torch.rand(2, 6)], per_channel=True)
