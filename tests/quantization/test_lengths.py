"""Recordings that differ in length all count when the input's range is measured."""

import pytest
import torch
from own_modules import leaky
from torch import nn

from dct_encode import FrameEncoder, quantize
from dct_encode.adapters import snntorch as dct_snn


@pytest.mark.parametrize("steps", [4, 25])
def test_the_largest_value_may_end_a_recording_of_another_length(steps):
    first, other = torch.rand(4, 10, 6), torch.rand(4, steps, 6)
    other[0, -1, 0] = 5
    module = nn.Sequential(nn.Linear(6, 8), leaky(), nn.Linear(8, 3))
    net = dct_snn.from_native(module, FrameEncoder(), [first, other])
    assert quantize(net, [first, other], progress=False).layers[0].factor == pytest.approx(127 / 5)
