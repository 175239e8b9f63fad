import sys

import pytest
import torch
from torch import nn

from dct_encode.training.optimizers import muon

pytestmark = pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon")


def first_update(monkeypatch, cpu_has_bfloat16):
    monkeypatch.setattr(sys.modules[muon.__module__], "CPU_HAS_BFLOAT16", cpu_has_bfloat16)
    torch.manual_seed(0)
    conv = nn.Conv2d(4, 8, 3)
    nn.init.zeros_(conv.weight)
    with muon(conv, lr=1) as (kernels, _):
        conv(torch.randn(2, 4, 5, 5)).backward(torch.randn(2, 8, 3, 3))
        kernels.step()
    return conv.weight.detach()


def test_muon_takes_the_same_step_in_float32_on_a_cpu_without_bfloat16(monkeypatch):
    rounded, exact = first_update(monkeypatch, True), first_update(monkeypatch, False)
    assert torch.equal(rounded, rounded.bfloat16().float())
    assert not torch.equal(exact, exact.bfloat16().float())
    assert (exact - rounded).norm() < 0.05 * exact.norm()
