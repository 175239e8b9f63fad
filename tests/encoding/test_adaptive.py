"""`whiten="auto"`."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import logit_error, small_ann
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from torchvision.transforms.v2.functional import gaussian_blur

import lesson_data
from dct_encode import DCTEncoder, analysis, convert, load, plots, save, spikegen
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.encoding import adaptive
from dct_encode.encoding.encoder import change_settings

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AUTO = DCTEncoder(4, whiten="auto")


def correlations(first, second):
    first, second = (each.flatten(1) - each.flatten(1).mean(1, keepdim=True) for each in (first, second))
    return F.cosine_similarity(first, second)


@pytest.mark.parametrize(
    "shape",
    [(5, 3, 9, 14), (5, 1, 1, 8), (5, 3, 2, 4), (5, 1, 9, 1), (5, 7, 6, 300), (5, 50), (5, 1000), (0, 3, 4, 300)],
)
@pytest.mark.parametrize("steps", [1, 4])
def test_any_input_in_any_batch(shape, steps):
    x, encoder = torch.rand(shape), DCTEncoder(steps, whiten="auto")
    spikes = encoder(x)
    assert spikes.shape == (steps, *shape)
    assert ((spikes.mean(0) - encoder.ann_input(x)).abs() <= 0.5 / steps + 1e-5).all()
    for same in (spikegen(x, steps, whiten="auto"), encoder.replace(fused=False)(x), torch.stack([*encoder.stream(x)])):
        assert same.equal(spikes)
    assert encoder(x[-1:]).equal(spikes[:, -1:])
    assert encoder.decode(spikes).isfinite().all()
    with torch.autocast("cpu"):
        assert encoder(x).equal(spikes)


@given(st.floats(-12, 12), st.floats(-20, 20))
def test_scale_and_offset_change_nothing(photos, exponent, offset):
    x, scale = photos[::9], 10.0**exponent
    assert (AUTO(scale * x + scale * offset) != AUTO(x)).float().mean() < 1e-3


def test_bytes_other_integers_and_floats_are_one_input(photos):
    pixels = (photos * 255).byte()
    for same in (pixels / 255, pixels / 127.5 - 1, pixels.float(), pixels.short() * 100, pixels.double()):
        assert (AUTO(same) != AUTO(pixels)).float().mean() < 1e-4
        assert (spikegen(same, 4, whiten="auto") != AUTO(pixels)).float().mean() < 1e-4


@pytest.mark.parametrize("colour", [(0, 0, 0), (0.3, 0.3, 0.3), (1, 0.2, 0), (-70, -70, -70)])
def test_a_flat_image_gives_no_spikes_and_no_gradient(colour):
    flat = torch.tensor(colour).float().view(1, 3, 1, 1).expand(1, 3, 9, 9)
    resized = F.interpolate(flat, 31, mode="bilinear").requires_grad_()  # Flat but for rounding.
    spikes = spikegen(resized, 4, whiten="auto", differentiable=True)
    assert not spikes.any()
    assert not torch.autograd.grad(spikes.sum(), resized)[0].any()


def test_noise_and_blur_change_the_whitened_image_less_than_with_fixed_gains(photos):
    x = photos[photos.std((2, 3)).amin(1) > 0.1] * 2 - 1
    for changed in (x + 0.08 * torch.randn_like(x), gaussian_blur(x, 7, 1.0)):
        fixed, adapted = (
            correlations(encoder.ann_input(changed), encoder.ann_input(x)).mean()
            for encoder in (DCTEncoder(4, whiten=True), AUTO)
        )
        assert 1 - adapted < 0.7 * (1 - fixed)


def test_photographs_make_fewer_spikes_than_rate_coding(photos):
    assert 0.25 < AUTO(photos).abs().mean() < 0.42 < photos.mean()


@pytest.mark.parametrize("shape", ["text", "row", "diagonal"])
def test_thin_shapes_fire_and_the_ground_far_from_them_does_not(shape):
    image = Image.new("L", (96, 96))
    if shape == "text":
        ImageDraw.Draw(image).text((4, 40), "spike trains", 255)
    else:
        ImageDraw.Draw(image).line((0, 0, 95, 95) if shape == "diagonal" else (0, 40, 95, 40), 255)
    ink, rates = torch.tensor(np.array(image))[None] > 128, AUTO(image).mean(0)
    assert rates[ink].mean() > 0.8
    assert rates[F.max_pool2d(ink.float(), 25, 1, 12) == 0].abs().mean() < 0.01


@pytest.mark.parametrize("ink", [1, -1])
def test_a_drawing_is_not_sharpened_and_so_keeps_its_shape(ink):
    drawing = torch.zeros(1, 1, 28, 28)
    drawing[..., 6:22, 12:17] = ink
    drawing = gaussian_blur(drawing, 3, 0.5)
    whitened = AUTO.ann_input(drawing)
    assert (ink * whitened[..., 8:20, 14] > 0.9).all()
    assert correlations(whitened, drawing) > 0.9


def test_quiet_sound_fires_and_a_silent_channel_does_not():
    sound = torch.zeros(1, 2, 4000)
    sound[0, 0] = 0.001 * torch.sin(torch.arange(4000) * 0.3)
    rates = spikegen(sound, 4, whiten="auto", layout="CL").mean(0)
    assert correlations(rates[:, 0], sound[:, 0]) > 0.9
    assert not rates[:, 1].any()


@pytest.mark.parametrize("options", [{}, {"on_off": True}, {"stride": 2}, {"dtype": torch.int8}], ids=str)
def test_decoding_gives_the_image_up_to_scale_and_offset(photos, options):
    encoder = DCTEncoder(8, whiten="auto", **options)
    spikes = encoder(photos)
    assert encoder.decode(spikes).equal(encoder.decode(spikes.clone()))
    whole, early = (correlations(encoder.decode(each), photos) for each in (spikes, spikes[:2]))
    assert whole.mean() > early.mean() > 0.85


def test_the_gradient_is_that_of_the_whitened_image():
    x = torch.rand(2, 3, 6, 7, dtype=torch.float64, requires_grad=True)
    weights = torch.randn_like(x)
    through_spikes = torch.autograd.grad((AUTO.replace(differentiable=True)(x).mean(0) * weights).sum(), x)
    torch.testing.assert_close(through_spikes, torch.autograd.grad((AUTO.ann_input(x) * weights).sum(), x))
    assert through_spikes[0].any()


def test_a_large_image_is_whitened_like_a_small_one(photos, monkeypatch):
    x = F.interpolate(photos[40:42], (520, 530), mode="bicubic") + 0.02 * torch.randn(2, 3, 520, 530)
    expected = AUTO.ann_input(x)
    monkeypatch.setattr(adaptive, "LARGE_PLANE", 2**10)
    torch.testing.assert_close(AUTO.ann_input(x), expected, atol=1e-3, rtol=0)
    assert AUTO(x).equal(AUTO.replace(fused=False)(x))
    assert ((AUTO(x).mean(0) - expected).abs() < 0.127).all()


def test_conversion_saving_energy_and_both_adapters(photos, tmp_path):
    ann, x, encoder = small_ann(), photos[..., :8, :8], DCTEncoder(32, whiten="auto")
    net = convert(ann, x, encoder)
    assert logit_error(net(x), ann(encoder.ann_input(x))) < 0.2
    save(net, tmp_path / "net")
    assert load(tmp_path / "net")(x).equal(net(x))
    assert logit_error(net(x * 255), net(x)) < 0.01
    assert analysis.energy(net, x).encoder_ops == 192 * (2 * 16 + 17 + 6)
    for adapter in (dct_snn, dct_sj):
        layer = adapter.DCTEncoder(4, whiten="auto")
        assert torch.stack([layer(x) for _ in range(4)]).equal(AUTO(x))


def test_calibration_changes_nothing(photos):
    calibrated = DCTEncoder(4, whiten="auto").calibrate(photos * torch.tensor([1, 1, 100]).view(3, 1, 1))
    restored = DCTEncoder(4, whiten="auto")
    restored.load_state_dict(calibrated.state_dict())
    assert restored(photos).equal(AUTO(photos))


def test_plots(photos):
    first, *_, last = (np.abs(axis.images[0].get_array()).max() for axis in plots.bases(AUTO).axes)
    assert last > 5 * first
    decoded, shown = (axis.images[0].get_array() for axis in plots.build_up(AUTO, photos[40], [4]).axes[:2])
    assert np.abs(decoded - shown).mean() < 0.3 * shown.std()


@pytest.mark.parametrize("whiten", [True, "auto"])
@pytest.mark.parametrize("options", [{"basis": "random"}, {"block_size": 8}], ids=str)
def test_options_that_whitening_ignores_warn(photos, whiten, options):
    with pytest.warns(UserWarning, match="basis and block_size"):
        assert DCTEncoder(4, whiten=whiten, **options)(photos).equal(DCTEncoder(4, whiten=whiten)(photos))
    DCTEncoder(4, whiten=whiten, frequencies=3, **options)(photos)


def test_a_gain_warns_and_a_threshold_sets_the_spike_rate(photos):
    with pytest.warns(UserWarning, match="threshold"):
        spikegen(photos, 5, gain=0.5, whiten="auto")
    assert spikegen(photos, 4, whiten="auto", threshold=0.5).abs().mean() < AUTO(photos).abs().mean() / 2
    with pytest.raises(ValueError, match="NaN"):
        AUTO(torch.full((1, 4, 4), torch.nan))


@pytest.fixture(scope="module")
def digits():
    return lesson_data.digits()[1].tensors[0][:200]


@pytest.mark.parametrize("steps", [1, 2, 25])
@pytest.mark.parametrize("shape", [(1, 28, 28), (784,)])
def test_digits_are_sent_as_they_are_with_about_the_spikes_of_rate_coding(digits, shape, steps):
    x = digits.view(-1, *shape)
    spikes = spikegen(x, steps, whiten="auto")
    assert spikes.abs().sum() < 1.15 * steps * x.sum()
    assert correlations(spikes.mean(0), x).mean() > 0.94


def test_a_drawing_keeps_its_spikes_on_any_ground_and_under_noise(digits):
    spikes = AUTO(digits)
    assert (AUTO(30 - 20 * digits) != -spikes).float().mean() < 1e-3
    assert correlations(AUTO(digits + 0.02 * torch.randn_like(digits)).mean(0), spikes.mean(0)).mean() > 0.95
    assert correlations(AUTO.decode(spikes), digits).mean() > 0.97


def test_grey_photographs_and_sound_are_still_whitened(photos):
    always = AUTO.replace()
    change_settings(always, plain_drawings=False)
    sound = F.pad(torch.randn(20, 500).cumsum(1).sin(), (1000, 1000))
    assert AUTO(sound).equal(always(sound))
    grey = photos.mean(1, keepdim=True)
    assert (AUTO(grey) == always(grey)).all(0).flatten(1).all(1).float().mean() > 0.8


@pytest.mark.parametrize(
    "encode",
    [
        lambda: spikegen(5 * torch.arange(50.0).sin(), time_var_input=True, whiten="auto"),
        lambda: AUTO(torch.rand(50, 1)),
        lambda: AUTO(torch.tensor([[1.0, 2], [10, 50]])),
        lambda: AUTO(torch.rand(5, 3, 2, 2)),
    ],
)
def test_axes_without_a_spectrum_are_refused(encode):
    with pytest.raises(ValueError, match=r"needs a spectrum.*Leave out whiten"):
        encode()
