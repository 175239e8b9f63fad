"""`StreamEncoder` and `SoundEncoder`."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.fft
import snntorch as snn
import torch
from spikingjelly.activation_based import functional, layer, neuron
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import dct_encode
from dct_encode import SoundEncoder, StreamEncoder, analysis
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.encoding.generator import Thresholds, generate, generate_at_once

KINDS = {
    "sensor": StreamEncoder,
    "sensor, no overlap": partial(StreamEncoder, 8, 8, 3),
    "sound": partial(SoundEncoder, 2000),
    "sound, overlapping and steady": partial(SoundEncoder, 2000, hop=24, steady=True),
}
each_kind = pytest.mark.parametrize("build", KINDS.values(), ids=KINDS)
both_kinds = pytest.mark.parametrize("build", [KINDS["sensor"], KINDS["sound"]], ids=["sensor", "sound"])


def recordings(count=4, length=1200):
    """Two channels in unlike units, of which one has gravity."""
    swell = torch.linspace(0, 9, length).sin() + 1.2
    return torch.randn(count, 2, length) * swell * torch.tensor([[0.01], [300]]) + torch.tensor([[9.81], [0]])


def tones(pitches, length=4000, rate=8000):
    return (2 * torch.pi * torch.tensor(pitches)[:, None] * torch.arange(length) / rate).sin()


@each_kind
def test_chunks_of_any_length_give_the_spikes_of_the_whole(build):
    x = recordings(length=6000)
    encoder = build().calibrate(x)
    cuts = [0, 0, 1, 2, *torch.randint(3, 6000, (40,)).sort().values.tolist()]
    state, parts = None, []
    for chunk in x.tensor_split(cuts, 2):
        spikes, state = encoder.step(chunk, state)
        parts.append(spikes)
        assert state is None or state.samples.untyped_storage().nbytes() < 8 * 8 * encoder.window
    whole = encoder(x)
    assert torch.cat(parts).equal(whole)
    assert whole.shape == (6000 // encoder.hop, 4, 2 * encoder.features)
    assert whole.unique().tolist() == [-1, 0, 1]
    assert encoder(x[2:3]).equal(whole[:, 2:3])


def test_a_sensors_spikes_add_up_to_the_dct_of_its_windows():
    x = recordings().double()
    encoder = StreamEncoder().calibrate(x)
    offsets, _, gains = encoder.get_extra_state()[3:].view(2, -1).split([1, 1, 5], 1)
    windows = torch.cat([x[..., :1].expand(-1, -1, 8), x], 2).sub(offsets).unfold(2, 12, 4)
    currents = torch.tensor(scipy.fft.dct(windows.numpy(), norm="ortho"))[..., :5] * gains[:, None]
    assert currents.square().mean((0, 2)).sqrt().sub(0.55).abs().amax() < 0.1
    sent = encoder(x).cumsum(0).unflatten(2, (2, 5)).permute(1, 2, 0, 3)
    assert (sent - currents.clamp(-1, 1).cumsum(2)).abs().amax() < 0.8


def test_the_generator_without_a_loop_is_the_generator():
    currents = torch.randint(-63, 64, (300, 50)).double()
    levels = torch.stack([state.level for state in generate(currents, Thresholds(-63, 63, 0.5))])
    assert generate_at_once(currents, torch.zeros(50), 63)[0].equal(levels.double() - 1)


@each_kind
def test_the_units_do_not_matter(build):
    x = (recordings()[:, 1:] / 4).round()
    expected = build().calibrate(x)(x)
    for other in (x.short(), x.int().numpy(), x / 1024, x.double() + 2**20):
        assert build().calibrate(other)(other).float().equal(expected)


@each_kind
def test_a_constant_channel_makes_no_spikes(build):
    x = recordings()
    x[:, 0] = 9.81
    encoder = build().calibrate(x)
    assert not encoder(recordings())[..., : encoder.features].any()
    assert encoder(x)[..., encoder.features :].any()


def test_silence_makes_no_spikes_and_a_steady_tone_only_if_asked():
    x = tones([250.0, 500, 1000]) * torch.rand(3, 1)
    changes, steady = (SoundEncoder(8000, steady=each).calibrate(x) for each in (False, True))
    assert not steady(torch.zeros(2, 4000)).any()
    assert changes(x)[:8].any()
    assert not changes(x)[8:].any()
    assert steady(x)[8:].any(0).any(1).all()


@each_kind
def test_an_outlier_disturbs_only_its_own_windows_and_hardly_the_calibration(build):
    x = recordings(16, 4000)
    spoilt = x.clone()
    spoilt[0, 1, 1000] = 1e12
    encoder = build().calibrate(x)
    torch.testing.assert_close(
        build().calibrate(spoilt).get_extra_state(), encoder.get_extra_state(), rtol=0.1, atol=1e-2
    )
    first, end = 1000 // encoder.hop, (1000 + encoder.window) // encoder.hop + 1
    difference = encoder(spoilt) - encoder(x)
    assert difference[first:end].any()
    assert not difference[:first].any()
    assert difference[end:].cumsum(0).abs().amax() <= 1  # What is left is the generator's rounding.


@both_kinds
def test_nan_is_named_and_leaves_the_state_usable(build):
    x = recordings()
    encoder = build().calibrate(x)
    first, state = encoder.step(x[..., :100], None)
    bad = x[..., 100:].clone()
    bad[3, 1, 7] = torch.nan
    with pytest.raises(ValueError, match=r"Recording 3 holds nan in channel 1, at sample 7 .* sample 107"):
        encoder.step(bad, state)
    assert torch.cat([first, encoder.step(x[..., 100:], state)[0]]).equal(encoder(x))
    with pytest.raises(ValueError, match="nan in channel 1"):
        build().calibrate(bad)


@both_kinds
def test_layouts_and_forms_of_data(build):
    x = recordings()
    expected = build().calibrate(x)(x)
    assert build(layout="NLC").calibrate(x.mT)(x.mT).equal(expected)
    assert build(layout="LC").calibrate(list(x.mT))(x[1].T).equal(expected[:, 1])
    labelled = TensorDataset(x, torch.arange(4))
    for data in (list(x), labelled, DataLoader(labelled, 3), (x, torch.arange(4)), x.numpy()):
        assert build(layout="NCL").calibrate(data)(x).equal(expected)


@both_kinds
def test_what_is_refused(build):
    x = recordings()
    with pytest.raises(ValueError, match=r"Call encoder\.calibrate"):
        build()(x)
    with pytest.raises(ValueError, match="at least"):
        build().calibrate(x[..., :2])
    encoder = build().calibrate(x)
    with pytest.raises(ValueError, match=r"2 channels, but got 1200.*layout"):
        encoder(x.mT)
    with pytest.raises(ValueError, match="not of a batch of 1"):
        encoder.step(x[:1], encoder.step(x)[1])
    with pytest.raises(TypeError, match="from_native"):
        dct_encode.convert(nn.Linear(1200, 3), x, encoder)
    with pytest.raises(TypeError, match="from_native"):
        dct_encode.fit((x, torch.arange(4)), encoder)
    with pytest.raises(ValueError, match="Build the encoder as that one was"):
        build(hop=2).load_state_dict(encoder.state_dict())


@each_kind
def test_the_calibration_is_kept(build):
    x = recordings()
    encoder = build().calibrate(x)
    new = build()
    new.load_state_dict(encoder.state_dict())
    assert new.half()(x).equal(encoder(x))
    assert pickle.loads(pickle.dumps(encoder))(x).equal(encoder(x))


@both_kinds
def test_as_a_layer_in_both_frameworks(build):
    x = recordings(length=200)
    encoder = build().calibrate(x)
    expected = encoder(x)
    assert dct_sj.DCTEncoder(encoder, "m")(x).equal(expected)
    for stepwise in (dct_snn.DCTEncoder(encoder), dct_sj.DCTEncoder(encoder)):
        assert torch.stack([stepwise(x) for _ in expected]).equal(expected)


@pytest.mark.parametrize("framework", ["snntorch", "spikingjelly"])
def test_from_a_module_to_a_trained_saved_and_quantised_network(framework, tmp_path):
    labels = torch.arange(64) % 2
    x = tones((400 + 900 * labels + 100 * torch.rand(64)).tolist(), 2000) + torch.randn(64, 2000) / 20
    encoder = SoundEncoder(8000).calibrate(x)
    if framework == "snntorch":
        module = nn.Sequential(nn.Linear(24, 16), snn.Leaky(0.9, init_hidden=True), nn.Linear(16, 2))
    else:
        module = nn.Sequential(layer.Linear(24, 16), neuron.IFNode(), layer.Linear(16, 2))
        functional.set_step_mode(module, "m")
    net = (dct_snn if framework == "snntorch" else dct_sj).from_native(module, encoder, x)
    dct_encode.finetune(net, (x, labels), 10, lr=0.02, progress=False)
    dct_encode.save(dct_encode.quantize(net, x, progress=False), tmp_path / "net.safetensors")
    small = dct_encode.load(tmp_path / "net.safetensors")
    assert dct_encode.evaluate(small, (x, labels), progress=False) == 1
    assert small.outputs(torch.cat([x, x], 1)).shape == (15, 64, 2)
    report = analysis.energy(net, x, progress=False)
    assert report.spike_rates["input"] == pytest.approx(float(encoder(x).abs().sum(0).mean()))
    assert report.encoder_ops > 7 * 256 * 8
    assert report.encoder_ops == analysis.energy(module, x, encoder=encoder, progress=False).encoder_ops
    (axes,) = dct_encode.plots.raster(encoder(x)[:, 0]).axes
    assert sum(len(each.get_offsets()) for each in axes.collections) == np.count_nonzero(encoder(x)[:, 0])
