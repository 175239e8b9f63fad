"""The encoders for sensors and sound in C."""

import pytest
import snntorch as snn
import torch
from test_c import call, needs_arm_tools, on_board
from test_c_imported import streamed
from torch import nn

from dct_encode import SoundEncoder, StreamEncoder, quantize
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.export import to_c

ENCODERS = {
    "sensor": lambda: StreamEncoder(layout="NLC"),
    "sound": lambda: SoundEncoder(2000, layout="NLC"),
    "sound, overlapping and steady": lambda: SoundEncoder(2205, hop=24, steady=True, layout="NLC"),
}


def quantised(encoder, x):
    """The network of examples/spoken_digits.py."""
    features = encoder.calibrate(x)(x).shape[2]
    hidden = [
        each for width in (features, 96) for each in (nn.Linear(width, 96), snn.Leaky(0.9, 0.4, init_hidden=True))
    ]
    return quantize(dct_snn.from_native(nn.Sequential(*hidden, nn.Linear(96, 10)), encoder, x), x, progress=False)


def assert_mostly_equal(found, expected):
    """The C encodes in float32, so now and then a spike comes a step later."""
    are_equal = (found - expected).abs().amax(1) < 1e-5
    assert are_equal.float().mean() >= 0.75
    assert expected.std(0).mean() > 1e-3


@pytest.mark.parametrize("name", ENCODERS)
def test_the_c_gives_the_librarys_logits(name, tmp_path):
    x = torch.randn(16, 700, 2) * torch.rand(16, 7, 2).repeat_interleave(100, 1) * 100 + 1000
    net = quantised(ENCODERS[name](), x)
    assert_mostly_equal(streamed(net, x, tmp_path), net(x))


@pytest.mark.long
@needs_arm_tools
def test_a_listening_network_fits_a_small_cortex_m7(tmp_path):
    x = (torch.randn(8, 6144) * torch.rand(8, 12).repeat_interleave(512, 1) * 3000).round()
    net = quantised(SoundEncoder(8000), x)
    report = to_c(net, tmp_path)
    found, stack = on_board(x, tmp_path)
    assert_mostly_equal(found.view(torch.float32), net(x))
    # The whole program, with libm and the stream's state, but for the recordings.
    text, data, bss = map(int, call("arm-none-eabi-size", tmp_path / "board.elf").stdout.split()[6:9])
    assert text + data - x.nbytes <= report.flash <= 128e3
    assert data + bss + stack <= report.ram <= 32e3
