"""The network of `pretrain.py` is the same while it trains and after conversion."""

import pytest
import torch

from common.networks.quantized_resnet import QuantizedResNet, clipped, counted, spiked
from common.training import precision, pretraining
from dct_encode import DCTEncoder

ENCODER = DCTEncoder(4, whiten=1.5)
WIDTHS = (6, 10, 20, 40)


@pytest.fixture
def in_float32(monkeypatch):
    monkeypatch.setattr(precision, "CPU_HAS_BFLOAT16", False)


def test_counts_have_the_slope_of_clipping():
    current = torch.linspace(-1, 3, 17).view(1, 1, 1, -1).requires_grad_()
    (slope,) = torch.autograd.grad(counted(current, torch.tensor([2])).sum(), current)
    assert slope.equal(*torch.autograd.grad(clipped(current).sum(), current))


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_counts_are_the_mean_spikes_of_a_steady_current(steps):
    current = 2 * torch.randn(5, 3, 6, 6)
    spikes = spiked(current.repeat(steps, 1, 1, 1), steps).unflatten(0, (steps, -1))
    assert counted(current, torch.full((5,), steps)).equal(spikes.mean(0))


@pytest.mark.parametrize("contrast", [1, 0.05], ids=["saturating images", "faint images"])
def test_conversion_keeps_every_step_s_answer(in_float32, contrast):
    net, images = QuantizedResNet(10, WIDTHS), torch.rand(16, 3, 16, 16) * 2 - 1
    for _ in range(30):  # So that batch norm has statistics.
        pretraining.answers_and_rate(net, ENCODER(images))
    answers, rate = pretraining.answers_and_rate(net.eval(), ENCODER(images))
    outputs = net.as_spiking(ENCODER, contrast * images).outputs(images)
    assert rate > 0.05
    torch.testing.assert_close(outputs.cumsum(0) / torch.arange(1, 5)[:, None, None], answers, atol=1e-4, rtol=0)


def test_the_first_image_of_a_batch_is_seen_after_one_step(in_float32):
    net, spikes, labels = QuantizedResNet(10, WIDTHS), ENCODER(torch.rand(1, 3, 32, 32) * 2 - 1), torch.tensor([3])
    counting, spiking = (
        pretraining.counting_loss(net, spikes, labels),
        pretraining.spiking_loss(net, spikes[:1], labels),
    )
    torch.testing.assert_close(counting, spiking)
