import inspect

import pytest
import snntorch.spikegen
import torch

from dct_encode import DCTEncoder, spikegen


def test_takes_the_arguments_of_rate_in_order():
    assert list(inspect.signature(spikegen).parameters)[:-1] == list(
        inspect.signature(snntorch.spikegen.rate).parameters
    )


@pytest.mark.parametrize("shape", [(7,), (3, 50), (1, 5, 7), (2, 3, 1, 1), (2, 2, 1, 9, 6), (0, 1, 4, 4)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_shape_and_dtype_are_those_of_rate(shape, dtype):
    data = torch.rand(shape).to(dtype)
    ours, theirs = spikegen(data, 5, gain=0.5), snntorch.spikegen.rate(data, 5, gain=0.5)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)


def test_gain_offset_and_options(images):
    assert spikegen(images, 8, 0.5, 0.1, block_size=2).equal(DCTEncoder(8, block_size=2)(images * 0.5 + 0.1))
    assert spikegen(images, 8, threshold=[-0.1, 0.2]).equal(DCTEncoder(8, threshold=(-0.1, 0.2))(images))


def test_first_spike_time_delays_the_whole_image(images):
    spikes = spikegen(images, 20, first_spike_time=4)
    assert not spikes[:4].any()
    assert spikes[4:].equal(spikegen(images, 16))


def test_time_varying_input_follows_its_frames(images):
    assert spikegen(images.expand(8, *images.shape), time_var_input=True).equal(spikegen(images, 8))
    flash = torch.zeros(32, 2, 1, 4, 4)
    flash[20:24] = 1
    assert spikegen(flash, time_var_input=True, first_spike_time=3).equal(torch.cat([flash[:3], flash]))


def test_two_axes_are_signals_unless_told_otherwise():
    data = torch.rand(8, 32)
    assert spikegen(data, 16)[:, 2].equal(spikegen(data[2], 16))
    assert spikegen(data, 16, dims=2).equal(spikegen(data[None], 16)[:, 0])
    assert not spikegen(data, 16, dims=2).equal(spikegen(data, 16))


@pytest.mark.parametrize("steps", [1, 8, 16, 25])
def test_black_is_silent(steps):
    assert not spikegen(torch.zeros(2, 3, 7, 7), steps).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "num_steps is missing"),
        ({"num_steps": 0}, "num_steps"),
        ({"num_steps": 16.0}, "num_steps"),
        ({"num_steps": 4, "first_spike_time": 4}, "below num_steps"),
        ({"num_steps": 4, "first_spike_time": -1}, "first_spike_time"),
        ({"num_steps": 4, "time_var_input": True}, "Leave out num_steps"),
        ({"num_steps": 10**9, "first_spike_time": 10**9 - 1}, "stream"),
    ],
)
def test_bad_arguments(images, arguments, message):
    with pytest.raises(ValueError, match=message):
        spikegen(images, **arguments)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options", [{"num_steps": steps} for steps in (8, 31, 48, 1000)] + [{"num_steps": 25, "schedule": "cyclic"}]
)
def test_other_step_counts_do_not_warn(images, options):
    assert DCTEncoder(**options)(images).any()


def test_a_bare_series():
    series = torch.cat([torch.zeros(10), torch.ones(10), torch.full((10,), -0.5)])
    spikes = spikegen(series, time_var_input=True)
    assert spikes.shape == snntorch.spikegen.rate(series.abs(), time_var_input=True).shape
    assert spikes.view(3, 10).sum(1).tolist() == pytest.approx([0, 10, -5], abs=1)
    assert spikegen(series, time_var_input=True, on_off=True).shape == (30, 2)
