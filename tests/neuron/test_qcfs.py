import pytest
import torch
import torch.nn.functional as F
from helpers import assert_works_everywhere, with_statistics
from torch import nn

import dct_encode
from dct_encode import LIF, QCFS, DCTEncoder


@pytest.mark.parametrize("steps", [1, 2, 4, 7])
def test_it_is_the_mean_output_of_a_neuron_on_a_steady_current(steps):
    current = torch.cat([2 * torch.randn(500, dtype=torch.float64), torch.tensor([0, 0.25, 0.5, 1, 2])])[None]
    spikes = LIF(2.0, leak=1, initial=0.5).double()(current.expand(steps, -1, -1))
    torch.testing.assert_close(QCFS(steps, 2.0).double()(current), 2 * spikes.mean(0))


def test_its_slope_is_that_of_clipping():
    current = torch.linspace(-1, 3, 17).requires_grad_()
    (slope,) = torch.autograd.grad(QCFS()(current).sum(), current)
    assert slope.equal(*torch.autograd.grad(F.hardtanh(current, 0, 2).sum(), current))


def test_a_learned_threshold_gets_the_straight_through_gradient():
    current, activation = 2 * torch.randn(200), QCFS(4, 1.5, learn_threshold=True)
    threshold = torch.tensor(1.5, requires_grad=True)
    share = (current / threshold).clamp(0, 1)
    (threshold * (share + ((share * 4).round() / 4 - share).detach())).sum().backward()
    activation(current).sum().backward()
    torch.testing.assert_close(activation.threshold.grad, threshold.grad)


def quantized_ann(steps):
    layers = [nn.Conv2d(3, 6, 3), nn.BatchNorm2d(6), QCFS(steps), nn.AvgPool2d(2), nn.Flatten()]
    return with_statistics(nn.Sequential(*layers, nn.Linear(54, 8), QCFS(steps, 0.4), nn.Linear(8, 4)))


@pytest.mark.filterwarnings("ignore:The converted network")
def test_at_one_step_the_converted_network_is_the_ann(images, tmp_path):
    ann, encoder = quantized_ann(1), DCTEncoder(1, whiten="auto")
    net = dct_encode.convert(ann, images, encoder, progress=False)
    assert net(images).std(0).min() > 0
    torch.testing.assert_close(net(images), ann(encoder(images)[0]))
    assert_works_everywhere(net, images, tmp_path / "net.safetensors")


def test_phase_coding_refuses_it(images):
    with pytest.raises(ValueError, match='recipe="calibrated"'):
        dct_encode.convert(quantized_ann(4), images, recipe="phase")
