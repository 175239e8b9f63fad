"""Input in other units than the encoder's range draws advice that works."""

import pytest
import torch

from dct_encode import DCTEncoder, spikegen

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The converted network")


def counts():
    return torch.randint(17, (64, 2, 8, 8))


@pytest.mark.parametrize(
    "encode",
    [
        lambda x: DCTEncoder(16)(x.byte()),
        lambda x: DCTEncoder(16).stream(x.byte()),
        lambda x: DCTEncoder(8).calibrate(x.float())(x.byte()),
        lambda x: DCTEncoder(4, threshold=50)(x.float()),
        lambda x: DCTEncoder(2)(x / 80),
        lambda x: spikegen(x.byte()[:7], time_var_input=True),
    ],
)
def test_quiet_input_warns(encode):
    with pytest.warns(UserWarning, match=r"few spikes.*data\.float\(\).*calibrate"):
        encode(counts())


def test_dim_sparse_and_empty_input_does_not():
    sparse = torch.zeros(1, 1, 64, 64)
    sparse[0, 0, 3, 3] = 0.4
    for x in (0.3 * torch.rand(4, 3, 8, 8), sparse, 0 * sparse):
        assert DCTEncoder(16)(x).any() == x.any()


def test_the_advice_for_integer_counts_works():
    with pytest.raises(TypeError, match=r"data\.float\(\).*calibrate") as refusal:
        DCTEncoder(16)(counts().short())
    assert "uint8" not in str(refusal.value)
    x = counts().float()
    encoder = DCTEncoder(16).calibrate(x)
    assert (encoder.decode(encoder(x)) - x).abs().mean() < 1


def test_decibels_are_not_told_to_divide_by_255():
    decibels = torch.rand(8, 1, 16, 16) * -80
    with pytest.warns(UserWarning, match="calibrate") as caught:
        DCTEncoder(16)(decibels)
    assert "255" not in str(caught[0].message)
    encoder = DCTEncoder(16).calibrate(decibels)
    assert (encoder.decode(encoder(decibels)) - decibels).abs().mean() < 5
