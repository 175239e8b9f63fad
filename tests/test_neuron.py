import pytest
import torch
from helpers import gradients
from torch import nn

from dct_encode import LIF
from dct_encode.layers import AvgPool2d, RateMaxPool

both_ways = pytest.mark.parametrize("fused", [True, False])


@both_ways
def test_fires_strictly_and_subtracts(fused):
    x = torch.full((7,), 0.5)
    assert LIF(leak=1, fused=fused)(x).tolist() == [0, 0, 1, 0, 1, 0, 1]
    assert LIF(leak=1, delay=True, fused=fused)(x).tolist() == [0, 0, 0, 1, 0, 1, 0]
    assert LIF(leak=1, initial=0.75, fused=fused)(x).tolist() == [1, 0, 1, 0, 1, 0, 1]


@both_ways
def test_the_threshold_is_subtracted_after_the_leak(fused):
    # 0.5 * 2 + 0.9 - 1 stays below the threshold; 0.5 * (2 - 1) + 0.9 would not.
    assert LIF(leak=0.5, fused=fused)(torch.tensor([2, 0.9])).tolist() == [1, 0]


@both_ways
def test_the_surrogate_is_the_papers_triangle(fused):
    x = torch.tensor([[-1.0, 1, 2, 3, 5]], requires_grad=True)
    LIF(2.0, fused=fused)(x).sum().backward()
    assert x.grad[0].tolist() == pytest.approx([0, 0.075, 0.15, 0.075, 0])


def test_a_threshold_per_channel():
    x = torch.rand(9, 2, 3, 3, 3)
    assert LIF([0.5, 1, 2])(x)[:, :, 2].equal(LIF(2)(x[:, :, 2]))
    with pytest.raises(ValueError, match="2 channels"):
        LIF([0.5, 1])(x)


def test_only_what_is_asked_for_is_learned():
    assert not list(LIF().parameters())
    lif = LIF([0.5, 1], learn_threshold=True, learn_leak=True)
    assert all(grad.all() for grad in gradients(lif(torch.rand(9, 4, 2)), [lif.threshold, lif.leak]))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_accumulates_in_float32(dtype):
    x = (torch.rand(200, 50) / 20).to(dtype)
    spikes = LIF().to(dtype)(x)
    assert spikes.dtype == dtype
    assert spikes.float().equal(LIF()(x.float()))


def test_other_devices_and_empty_batches():
    x = torch.empty(4, 2, 3, device="meta", requires_grad=True)
    LIF([1, 2, 3], learn_threshold=True, learn_leak=True).to("meta")(x).sum().backward()
    assert x.grad.is_meta
    assert LIF()(torch.empty(4, 0, 3)).shape == (4, 0, 3)


def test_second_derivatives_need_the_definition():
    x = torch.rand(4, 3, requires_grad=True)
    with pytest.raises(RuntimeError, match="fused=False"):
        torch.autograd.grad(LIF()(x).sum(), x, create_graph=True)
    assert torch.autograd.grad(LIF(fused=False)(x).sum(), x, create_graph=True)[0].requires_grad


@pytest.mark.parametrize(
    "options",
    [
        {"threshold": 0},
        {"threshold": float("nan")},
        {"threshold": torch.ones(2, 2)},
        {"leak": 2},
        {"gamma": -1},
        {"initial": 2},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LIF(**options)


def test_max_pooling_follows_rates():
    spikes = (torch.rand(50, 2, 3, 4, 4) < torch.rand(2, 3, 4, 4)).float()
    pooled = RateMaxPool(nn.MaxPool2d(2))(spikes)
    assert pooled.sum(0).equal(nn.MaxPool2d(2)(spikes.sum(0)))
    assert pooled.unique().tolist() == [0, 1]


@pytest.mark.parametrize("arguments", [(2,), (3,), (3, 2), (2, 2, 1), (2, 2, 0, True)])
def test_average_pooling_has_torchs_gradient(arguments):
    x = torch.rand(2, 3, 7, 10, requires_grad=True)
    torch.testing.assert_close(gradients(AvgPool2d(*arguments)(x), x), gradients(nn.AvgPool2d(*arguments)(x), x))
