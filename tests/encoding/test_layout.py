"""What an axis means is stated, or follows from their number, and a batch's samples never mix."""

import numpy as np
import pytest
import torch
from torch import nn

from dct_encode import DCTEncoder, convert, load, save, spikegen
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

MIXING = [{"whiten": "auto"}, {"whiten": True}, {"ycbcr": True}, {"on_off": True}]


def sensors():
    x = torch.zeros(1, 3, 64)
    x[0, 0] = torch.rand(64)
    return x


@pytest.mark.parametrize("layout", ["CL", "NCL", "L", "C"])
def test_a_silent_sensor_stays_silent(layout):
    spikes = spikegen(sensors(), 16, layout=layout)
    assert spikes[:, 0, 0].any()
    assert not spikes[:, 0, 1:].any()


def test_a_pulse_on_one_of_several_unrelated_sensors_fires_no_other():
    frames = torch.zeros(100, 1, 32)
    frames[:3, 0, 10] = 1
    assert spikegen(frames, time_var_input=True, layout="C").sum((0, 1)).nonzero().tolist() == [[10]]
    assert spikegen(frames, time_var_input=True, layout="C").abs().sum() == 3


@pytest.mark.parametrize("options", MIXING, ids=str)
@pytest.mark.parametrize("adapter", [dct_snn, dct_sj])
def test_an_encoder_layer_never_mixes_three_samples(adapter, options):
    x = torch.rand(4, 8, 8)
    expected = spikegen(x, 4, layout="HW", **options)
    assert expected.shape[1] == 4
    layer = adapter.DCTEncoder(4, **options)
    assert torch.stack([layer(x[:3]) for _ in range(4)]).equal(expected[:, :3])
    assert dct_sj.DCTEncoder(4, "m", **options)(x[:3]).equal(expected[:, :3])


@pytest.mark.parametrize("options", MIXING, ids=str)
def test_a_network_never_mixes_three_samples(options, tmp_path):
    x = torch.rand(43, 8, 8)
    net = convert(nn.Sequential(nn.Conv1d(8, 4, 3), nn.ReLU(), nn.Flatten()), x, DCTEncoder(8, **options))
    save(net, tmp_path / "net")
    replaced = load(tmp_path / "net")
    replaced.encoder = net.encoder.replace(layout=None)
    for each in (net, load(tmp_path / "net"), replaced):
        torch.testing.assert_close(each(x[:3]), net(x[:9])[:3])
    assert net.encoder(x[:3]).equal(net.encoder(x)[:, :3])


def test_a_network_refuses_an_encoder_that_would_read_the_batch_as_rows():
    with pytest.raises(ValueError, match="mix the samples"):
        convert(nn.Linear(8, 2), torch.rand(8, 8), DCTEncoder(4, dims=2))


def test_a_stated_layout_keeps_an_array_as_it_is():
    assert spikegen(np.zeros((5, 6, 3), np.float32), 2, layout="HW").shape == (2, 5, 6, 3)


@pytest.mark.parametrize(
    "options", [{"layout": "HWC"}, {"layout": "CL", "dims": 2}, {"layout": "C", "whiten": True}, {"layout": "NCHW"}]
)
def test_bad_layouts(options):
    with pytest.raises(ValueError, match="layout"):
        spikegen(torch.rand(3, 8, 8), 4, **options)


@pytest.mark.parametrize(("shape", "layout"), [((40,), "L"), ((40, 40), "L"), ((8, 6, 64), "HW"), ((3, 8, 8), "CHW")])
def test_one_or_two_axes_are_signals_and_more_are_images(shape, layout):
    x = torch.rand(shape)
    assert spikegen(x, 4, whiten=True).equal(spikegen(x, 4, whiten=True, layout=layout))
