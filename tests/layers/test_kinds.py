import pytest
import torch
from torch import nn

from dct_encode import analysis, convert, load, save
from dct_encode.layers import kind, reading


class Roll(nn.Module):
    def __init__(self, shifts):
        super().__init__()
        self.shifts = shifts

    def forward(self, x):
        return x.roll(self.shifts, -1)


class Rolling(nn.Sequential):
    def forward(self, x):
        return self[2](self[1](self[0](x)).roll(3, -1))


def test_one_description_makes_a_new_kind_work_everywhere(monkeypatch, tmp_path):
    ann, x = Rolling(nn.Linear(6, 8), nn.ReLU(), nn.Linear(8, 3)), torch.randn(64, 6)
    with pytest.raises(ValueError, match="roll"):
        convert(ann, x)
    monkeypatch.setitem(kind.KINDS, "Roll", kind.Kind(Roll, "shifts"))
    monkeypatch.setattr(reading, "_READERS", dict(reading._READERS))
    reading.reads("roll")(lambda call, input, shifts, dims: Roll(shifts))

    net = convert(ann, x)
    torch.testing.assert_close(net(x), ann(x), atol=0.1, rtol=0)
    save(net, tmp_path / "net")
    assert load(tmp_path / "net")(x).equal(net(x))
    report = analysis.energy(net, x)
    assert report.layers[1].spike_rate == pytest.approx(report.spike_rates["1"])
