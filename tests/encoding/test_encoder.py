import copy
import pickle

import numpy as np
import pytest
import scipy.fft
import torch

from dct_encode import DCTEncoder, spikegen

JPEG_ORDER = [0, 1, 4, 8, 5, 2, 3, 6, 9, 12, 13, 10, 7, 11, 14, 15]


@pytest.mark.parametrize(("shape", "order"), [((4, 4), JPEG_ORDER), ((16,), range(16))])
def test_components_agree_with_scipy(shape, order):
    block = torch.rand(shape, dtype=torch.float64)
    coefficients = scipy.fft.dctn(block.numpy(), norm="ortho")
    for component, index in zip(DCTEncoder(16, dims=len(shape)).components(block), order, strict=True):
        alone = coefficients * (np.arange(16) == index).reshape(shape)
        np.testing.assert_allclose(component, scipy.fft.idctn(alone, norm="ortho"), atol=1e-12)


def test_a_users_matrix_follows_the_papers_convention():
    matrix, signal = torch.randn(5, 5, dtype=torch.float64), torch.rand(5, dtype=torch.float64)
    expected = (signal @ matrix)[:, None] * matrix.inverse()
    torch.testing.assert_close(DCTEncoder(5, basis=matrix).components(signal), expected)


def test_overlapping_blocks_lie_side_by_side():
    row = torch.arange(7.0)
    assert DCTEncoder(4, block_size=4, stride=2).ann_input(row).tolist() == [0, 1, 2, 3, 2, 3, 4, 5, 4, 5, 6]


def test_pca_ranks_by_variance(images):
    smooth = images.cumsum(-1).cumsum(-2) / 20
    components = DCTEncoder(16, basis="pca").calibrate(smooth).components(smooth)
    blocks = components.unflatten(4, (2, 4)).unflatten(3, (2, 4))
    variance = blocks.var((1, 2, 3, 5)).sum((1, 2))
    assert (variance.diff() <= 1e-7).all()
    assert variance[0] > 10 * variance[3]


def test_random_bases(images):
    def energy(**options):
        return DCTEncoder(16, **options).components(images).square().sum()

    torch.testing.assert_close(energy(basis="orthonormal"), images.square().sum())
    assert energy(basis="random") > 2 * images.square().sum()
    assert energy(basis="random", seed=1) != energy(basis="random") == energy(basis="random", seed=0)


@pytest.mark.parametrize("steps", [2, 15, 16, 25, 48])
def test_the_default_schedule_is_progressive(images, steps):
    expected = DCTEncoder(steps, schedule="progressive")(images)
    assert DCTEncoder(steps)(images).equal(expected)
    assert spikegen(images, steps).equal(expected)


def test_cyclic_currents_and_dropped_frequencies(images):
    components = DCTEncoder(16).components(images)
    assert DCTEncoder(20, schedule="cyclic").currents(images).equal(components[[*range(16), *range(4)]])
    assert DCTEncoder(7, frequencies=3, schedule="cyclic").currents(images).equal(components[[0, 1, 2, 0, 1, 2, 0]])
    last = DCTEncoder(32, last_frequencies=4).currents(images)
    assert last[:20].equal(components[[*range(16), *range(4)]])
    assert not last[20:].any()


def test_progressive_currents(images):
    encoder = DCTEncoder(16, schedule="progressive")
    currents = encoder.currents(images)
    torch.testing.assert_close(currents[0], encoder.components(images)[:4].sum(0) / 16)
    torch.testing.assert_close(currents.sum(0), images)
    assert currents[3].equal(currents[15])


def test_given_thresholds_fire_strictly_and_subtract():
    encoder = DCTEncoder(6, block_size=1, schedule="cyclic", threshold=(-0.25, 0.5))
    assert encoder(torch.tensor([0.25, -0.125])).T.tolist() == [[0, 0, 1, 0, 1, 0], [0, 0, -1, 0, -1, 0]]


@pytest.mark.parametrize("steps", [4, 16, 48])
def test_the_net_rate_of_a_flat_image_is_its_value(steps):
    values = torch.tensor([-1, -0.5, 0, 0.25, 1]).view(5, 1, 1, 1).expand(5, 1, 6, 6)
    assert DCTEncoder(steps)(values).mean(0).equal(values)


@pytest.mark.parametrize(
    "options",
    [{}, {"on_off": True}, {"stride": 3, "ycbcr": True}, {"dtype": torch.int8}, {"dims": 1}, {"threshold": 0.01}],
)
def test_decode_gives_the_image_back(options):
    image = torch.rand(2, 3, 9, 11) * 0.3
    encoder = DCTEncoder(96, schedule="progressive", **options)
    torch.testing.assert_close(encoder.decode(encoder(image)), image, atol=0.03, rtol=0)


def test_decode_counts_whole_cycles():
    image = torch.full((1, 4, 4), 0.25)
    for steps in (16, 20, 48):
        torch.testing.assert_close(DCTEncoder(steps).decode(DCTEncoder(steps)(image)), image)


def test_decoding_needs_fixed_thresholds(images):
    encoder = DCTEncoder.paper()
    spikes = encoder(images)
    assert not vars(spikes)
    with pytest.raises(ValueError, match="calibrate"):
        encoder.decode(spikes)
    assert (encoder.calibrate(images).decode(encoder(images)) - images).abs().mean() < images.abs().mean()


@pytest.mark.parametrize("encoder", [DCTEncoder(9), DCTEncoder.paper(), DCTEncoder(20, on_off=True, dtype=torch.bool)])
def test_stream_equals_forward(images, encoder):
    assert torch.stack(list(encoder.stream(images))).equal(encoder(images))


@pytest.mark.parametrize("schedule", ["cyclic", "progressive"])
def test_a_billion_steps_stream_but_are_not_allocated(images, schedule):
    encoder = DCTEncoder(10**9, schedule=schedule)
    assert next(encoder.stream(images)).shape == images.shape
    for whole in (encoder, encoder.currents):
        with pytest.raises(ValueError, match=r"18,432\.0 GB.*stream"):
            whole(images)


@pytest.mark.parametrize("options", [{}, {"basis": "pca"}, {"percentiles": (6.5, 93.5)}])
def test_calibration_survives_state_dict_copies_and_half(images, options):
    encoder = DCTEncoder(16, **options).calibrate([(images * 3, None)])
    restored = DCTEncoder(16, **options)
    restored.load_state_dict(encoder.state_dict())
    for twin in (restored, copy.deepcopy(encoder).half(), pickle.loads(pickle.dumps(encoder)), encoder.replace()):
        assert twin(images).equal(encoder(images))
    assert not encoder(images).equal(encoder.replace().calibrate(images.exp())(images))


def test_calibration_of_another_kind_is_refused(images):
    with pytest.raises(ValueError, match="another basis"):
        DCTEncoder(16).load_state_dict(DCTEncoder.paper().calibrate(images).state_dict())


def test_replace_drops_calibration_that_no_longer_applies(images):
    encoder = DCTEncoder.paper().calibrate(images)
    assert encoder.replace(num_steps=20).thresholds == encoder.thresholds
    assert encoder.replace(block_size=8).thresholds is None
    assert encoder.replace(frequencies=4).thresholds == pytest.approx([4 * each for each in encoder.thresholds])


@pytest.mark.parametrize("value", [0.0, 0.5, -0.5])
def test_flat_images_under_percentiles_fire_at_their_value(value):
    flat = torch.full((2, 1, 8, 8), value)
    encoder = DCTEncoder(48, schedule="cyclic", percentiles=(6.5, 93.5))
    assert encoder(flat).abs().mean() == pytest.approx(abs(value), abs=0.03)
    assert encoder.calibrate(flat).thresholds == (-1 / 16, 1 / 16)


def test_components_are_differentiable_after_inference_mode():
    encoder, image = DCTEncoder(16), torch.rand(1, 5, 13, requires_grad=True)
    with torch.inference_mode():
        encoder(image)
    encoder.components(image).sum().backward()
    torch.testing.assert_close(image.grad, torch.ones_like(image))


@pytest.mark.parametrize("encoder", [DCTEncoder(4), DCTEncoder.paper(4).calibrate(torch.rand(1, 3, 8, 8))])
def test_no_value_is_read_off_another_device(encoder):
    # The meta device has no values, so any host sync or copy to the CPU raises.
    assert encoder(torch.empty(2, 3, 8, 8, device="meta")).is_meta


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_steps": 0}, "num_steps"),
        ({"num_steps": 2.5}, "num_steps"),
        ({"num_steps": True}, "num_steps"),
        ({"stride": 5}, "stride 5 is above block_size 4"),
        ({"frequencies": 17}, "only 16"),
        ({"basis": "haar"}, "basis"),
        ({"basis": torch.ones(16, 16)}, "singular"),
        ({"basis": torch.eye(9), "block_size": 4}, "9x9"),
        ({"basis": "pca"}, "calibrate"),
        ({"threshold": -1}, "threshold"),
        ({"threshold": float("nan")}, "threshold"),
        ({"threshold": 1, "percentiles": (1, 99)}, "not both"),
        ({"percentiles": (99, 1)}, "percentiles"),
        ({"schedule": "progressive", "last_frequencies": 2}, "cyclic"),
        ({"dtype": torch.uint8}, "cannot hold"),
        ({"block_size": 784}, "dims=1"),
    ],
)
def test_bad_options(images, options, message):
    with pytest.raises(ValueError, match=message):
        DCTEncoder(**{"num_steps": 16} | options)(images)


@pytest.mark.parametrize("batches", [[], torch.empty(0, 1, 4, 4)])
def test_empty_calibration_set(batches):
    with pytest.raises(ValueError, match="empty"):
        DCTEncoder(16).calibrate(batches)
