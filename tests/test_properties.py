import numpy as np
import pytest
import torch
from helpers import gradients
from hypothesis import given
from hypothesis import strategies as st

from dct_encode import LIF, DCTEncoder
from dct_encode.support.statistics import Distribution, Reservoir, percentile


@st.composite
def cases(draw):
    """An encoder's options, and a batch for it."""
    side = draw(st.integers(1, 5))
    options = {
        "num_steps": draw(st.integers(1, 40)),
        "block_size": side,
        "stride": draw(st.integers(1, side)),
        "dims": draw(st.sampled_from([1, 2])),
        "ycbcr": draw(st.booleans()),
        "basis": draw(st.sampled_from(["dct", "orthonormal", "random"])),
        "schedule": draw(st.sampled_from([None, "cyclic", "progressive"])),
    }
    shape = draw(st.tuples(st.integers(1, 3), st.sampled_from([1, 3]), st.integers(1, 12), st.integers(1, 12)))
    pixels = torch.randint(33, shape, generator=torch.Generator().manual_seed(draw(st.integers(0, 99))))
    return options, pixels / 32  # On a grid, so that exact ties occur.


@given(cases())
def test_components_sum_to_the_blocks(case):
    options, x = case
    encoder = DCTEncoder(**options)
    torch.testing.assert_close(encoder.components(x.double()).sum(0), encoder.ann_input(x.double()))


@given(cases(), st.floats(0.01, 2), st.floats(0.01, 2))
def test_the_generator_conserves_charge(case, down, up):
    options, x = case
    encoder = DCTEncoder(**options, threshold=(-down, up))
    spikes, currents = encoder(x.double()), encoder.currents(x.double())
    paid = spikes.clamp(min=0) * up + spikes.clamp(max=0) * down
    held = currents.cumsum(0) - paid.cumsum(0) + paid  # All that came in and was not paid out before this step.
    assert (held[spikes == 1] > up - 1e-9).all()
    assert (held[spikes == -1] < -down + 1e-9).all()
    assert ((held[spikes == 0] <= up + 1e-9) & (held[spikes == 0] >= -down - 1e-9)).all()


@given(cases(), st.booleans())
def test_a_sample_does_not_depend_on_its_batch(case, fused):
    options, x = case
    encoder = DCTEncoder(**options, fused=fused)
    assert encoder(x)[:, -1:].equal(encoder(x[-1:]))


@given(
    cases(),
    st.sampled_from([{}, {"threshold": 0.125}, {"percentiles": (10, 80)}, {"dtype": torch.int8}, {"frequencies": 1}]),
)
def test_the_encoder_kernel_equals_the_definition(case, more):
    options, x = case
    assert DCTEncoder(**options, **more)(x).equal(DCTEncoder(**options, **more, fused=False)(x))


@given(
    st.lists(st.integers(1, 9), min_size=1, max_size=5),
    st.sampled_from([0.0, 0.5, 0.9901, 1.0]),
    *[st.booleans()] * 4,
)
def test_the_lif_kernel_equals_the_definition(shape, leak, delay, learn, per_channel, channels_last):
    torch.manual_seed(0)
    x = torch.randn(shape) + 0.3
    if channels_last and len(shape) > 3:
        x = x.movedim(2, -1).contiguous().movedim(-1, 2)
    threshold = torch.rand(shape[2]) + 0.2 if per_channel and len(shape) > 2 else 0.7
    results = []
    for fused in (True, False):
        lif = LIF(threshold, leak, delay=delay, initial=0.4, learn_threshold=learn, learn_leak=learn, fused=fused)
        spikes = lif(x.requires_grad_())
        anchor = 0 * (x.sum() + sum(each.sum() for each in lif.parameters()))  # A lone delayed step uses neither.
        results.append((spikes, gradients(spikes + anchor, [x, *lif.parameters()])))
    assert results[0][0].equal(results[1][0])
    torch.testing.assert_close(results[0][1], results[1][1], atol=1e-4, rtol=1e-4)


@given(st.sampled_from([1, 2, 1000, 200_000]), st.floats(0, 100), st.sampled_from(["random", "ties", "periodic"]))
def test_percentile_is_numpys(count, percent, kind):
    values = torch.randn(count, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    values = {"random": values, "ties": values.round(), "periodic": torch.arange(count).double() % 257}[kind]
    assert percentile(values, percent).item() == pytest.approx(np.percentile(values, percent), abs=1e-9)


def test_a_distribution_takes_more_than_2_to_the_24_values_in_bounded_memory():
    distribution = Distribution(capacity=2**20)
    for part in range(20):
        distribution.add(torch.rand(2**20) + part)
        assert sum(map(len, distribution._parts)) <= 2**20
    assert distribution.percentile(25) == pytest.approx(5, abs=0.05)
    assert distribution.percentile(100) == pytest.approx(20, abs=1e-4)


def test_a_reservoir_samples_all_batches_evenly():
    reservoir = Reservoir(500)
    for batch in torch.arange(10_000.0).split(64):
        reservoir.add(batch, -batch)
    kept, partner = reservoir.columns
    assert len(kept) == 500
    assert kept.equal(-partner)
    assert kept.mean().item() == pytest.approx(5000, abs=400)
