"""The library inside torch's tracers, transforms and autocast."""

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

from dct_encode import DCTEncoder, spikegen


class Currents(nn.Module):
    def forward(self, x):
        return DCTEncoder(5, block_size=3).currents(x)


def under_fake_tensors(module, x):
    with FakeTensorMode() as mode:
        module(mode.from_tensor(x))


TRACERS = [
    lambda module, x: torch.export.export(module, (x,), strict=False),
    lambda module, x: make_fx(module, tracing_mode="fake")(x),
    under_fake_tensors,
    lambda module, x: torch.func.grad(lambda x: module(x).sum())(x),
    lambda module, x: torch.func.functionalize(module)(x),
]


@pytest.mark.parametrize(("width", "trace"), list(enumerate(TRACERS, 20)))
def test_a_tracer_leaves_nothing_in_the_cache(width, trace):
    x = torch.rand(2, 1, 7, width)
    trace(Currents(), x)
    assert spikegen(x, 5, block_size=3).equal(spikegen(x, 5, block_size=3, fused=False))
    trace(Currents(), x)
