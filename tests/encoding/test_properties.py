import torch
from hypothesis import given
from hypothesis import strategies as st

from dct_encode import DCTEncoder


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
