import pytest
import torch
from helpers import gradients
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from dct_encode.layers.pooling import AvgPool2d, RateMaxPool, pool_without_divisor


def test_max_pooling_follows_rates():
    spikes = (torch.rand(50, 2, 3, 4, 4) < torch.rand(2, 3, 4, 4)).float()
    pooled = RateMaxPool(nn.MaxPool2d(2))(spikes)
    assert pooled.sum(0).equal(nn.MaxPool2d(2)(spikes.sum(0)))
    assert pooled.unique().tolist() == [0, 1]


@pytest.mark.parametrize("arguments", [(2,), (3,), (3, 2), (2, 2, 1), (2, 2, 0, True)])
def test_average_pooling_has_torchs_gradient(arguments):
    x = torch.rand(2, 3, 7, 10, requires_grad=True)
    torch.testing.assert_close(gradients(AvgPool2d(*arguments)(x), x), gradients(nn.AvgPool2d(*arguments)(x), x))


@given(
    st.integers(1, 4), st.integers(1, 4), st.integers(0, 2), st.booleans(), st.integers(4, 9), st.sampled_from([2, 3])
)
def test_the_form_for_export_has_the_same_divisor(kernel, stride, padding, ceil_mode, side, axes):
    kind = torch.nn.AvgPool2d if axes == 2 else torch.nn.AvgPool3d
    layer = kind(kernel, stride, min(padding, kernel // 2), ceil_mode, divisor_override=3)
    x = torch.rand(2, 2, *range(side, side + axes))
    torch.testing.assert_close(pool_without_divisor(layer, x), layer(x))
