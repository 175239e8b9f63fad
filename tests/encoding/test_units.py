"""Input in other units than the encoder's range draws advice that works."""

import warnings

import pytest
import torch

from dct_encode import DCTEncoder, spikegen
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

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


def test_whitening_is_advised_only_where_it_works():
    with pytest.warns(UserWarning, match="largest magnitude") as caught:
        spikegen(5 * torch.arange(99.0).sin(), time_var_input=True)
    with pytest.warns(UserWarning, match="largest magnitude") as caught_for_rows:
        spikegen(50 * torch.rand(99, 13), 16)
    assert "whiten" not in f"{caught[0].message}{caught_for_rows[0].message}"
    with pytest.warns(UserWarning, match='whiten="auto"'):
        spikegen(50 * torch.rand(4, 1, 28, 28), 16)


def test_an_outlier_saturates_and_leaves_later_frames_alone():
    warnings.filterwarnings("ignore", "The input leaves")
    series = torch.zeros(200)
    series[5] = 40
    assert spikegen(series, time_var_input=True).nonzero().tolist() == [[5]]
    series = torch.tensor([0.0, 1, 0, 2, 8, -20, 20, -5, 0, 1, 0])
    assert spikegen(series, time_var_input=True).equal(series.sign())


@pytest.mark.parametrize("options", [{}, {"schedule": "cyclic"}, {"fused": False}, {"stride": 2}], ids=str)
def test_an_outlier_leaves_its_neighbours_alone(images, options):
    warnings.filterwarnings("ignore", "The input leaves")
    images[:, :, 2, 5] = 1000
    encoder = DCTEncoder(16, **options)
    expected = encoder(images.clamp(-1, 1))
    for spikes in (encoder(images), torch.stack([*encoder.stream(images)])):
        assert spikes.equal(expected)


def streamed(adapter, encoder, frames):
    layer = adapter.DCTEncoder(encoder)
    return torch.stack([layer(frame) for frame in frames])


@pytest.mark.parametrize("adapter", [dct_snn, dct_sj], ids=["snntorch", "spikingjelly"])
@pytest.mark.parametrize("step", [0, 5, 11])
@pytest.mark.parametrize("factor", [1e4, 1e-3])
def test_one_frame_decides_nothing_about_the_units(adapter, step, factor):
    frames = torch.rand(12, 4, 6) * 2 - 1
    encoder = DCTEncoder(12, layout="C").calibrate(frames.flatten(0, 1))
    frames[step] *= factor
    peak = 12 * encoder.thresholds[1]
    counts = streamed(adapter, encoder, frames).cumsum(0)
    assert (counts - frames.clamp(-peak, peak).cumsum(0) / peak).abs().max() < 0.51


@pytest.mark.parametrize("adapter", [dct_snn, dct_sj], ids=["snntorch", "spikingjelly"])
def test_a_whole_stream_or_batch_in_other_units_is_noticed(adapter):
    frames = torch.rand(6, 4, 20)
    encoder = DCTEncoder(6).calibrate(frames[0])
    for each in (frames, frames[:1].expand_as(frames)):
        with pytest.raises(ValueError, match="Scale it as"):
            streamed(adapter, encoder, 255 * each)
        with pytest.warns(UserWarning, match="few spikes"):
            streamed(adapter, encoder, each / 255)
