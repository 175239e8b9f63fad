import pytest
import torch
from helpers import gradients
from torch import nn

from dct_encode.layers import AvgPool2d, RateMaxPool


def test_max_pooling_follows_rates():
    spikes = (torch.rand(50, 2, 3, 4, 4) < torch.rand(2, 3, 4, 4)).float()
    pooled = RateMaxPool(nn.MaxPool2d(2))(spikes)
    assert pooled.sum(0).equal(nn.MaxPool2d(2)(spikes.sum(0)))
    assert pooled.unique().tolist() == [0, 1]


@pytest.mark.parametrize("arguments", [(2,), (3,), (3, 2), (2, 2, 1), (2, 2, 0, True)])
def test_average_pooling_has_torchs_gradient(arguments):
    x = torch.rand(2, 3, 7, 10, requires_grad=True)
    torch.testing.assert_close(gradients(AvgPool2d(*arguments)(x), x), gradients(nn.AvgPool2d(*arguments)(x), x))
