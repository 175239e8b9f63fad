"""The network of `pretrain.py` is the same while it trains and after conversion."""

import pytest
import torch

from common.networks.counting_resnet import CEILING, CountingResNet, counted, spiked
from common.training import precision, pretraining
from common.training.pretraining import ENCODER
from dct_encode import LIF


@pytest.fixture
def in_float32(monkeypatch):
    monkeypatch.setattr(precision, "CPU_HAS_BFLOAT16", False)


def test_spikes_are_those_of_the_library_s_neurons():
    currents = 2 * torch.randn(4, 5, 3, 6, 6)
    expected = CEILING * LIF(CEILING, leak=1, initial=0.5)(currents)
    assert spiked(currents.flatten(0, 1), 4).equal(expected.flatten(0, 1))


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_counts_are_the_mean_spikes_of_a_steady_current(steps):
    current = 2 * torch.randn(5, 3, 6, 6)
    spikes = spiked(current.repeat(steps, 1, 1, 1), steps).unflatten(0, (steps, -1))
    assert counted(current, torch.full((5,), steps)).equal(spikes.mean(0))


def test_conversion_keeps_every_step_s_answer(in_float32):
    net, images = CountingResNet(10, width=0.1), torch.rand(16, 3, 16, 16) * 2 - 1
    for _ in range(30):  # So that batch norm has statistics.
        pretraining.answers_and_rate(net, ENCODER(images))
    answers, rate = pretraining.answers_and_rate(net.eval(), ENCODER(images))
    outputs = net.as_spiking(ENCODER, images).outputs(images)
    assert rate > 0.05
    torch.testing.assert_close(outputs.cumsum(0) / torch.arange(1, 5)[:, None, None], answers, atol=1e-4, rtol=0)


def test_the_first_image_of_a_batch_is_seen_after_one_step(in_float32):
    net, spikes, labels = CountingResNet(10, width=0.1), ENCODER(torch.rand(1, 3, 32, 32) * 2 - 1), torch.tensor([3])
    counting, spiking = (
        pretraining.counting_loss(net, spikes, labels),
        pretraining.spiking_loss(net, spikes[:1], labels),
    )
    torch.testing.assert_close(counting, spiking)
