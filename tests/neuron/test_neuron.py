import pytest
import torch
from helpers import gradients
from hypothesis import given
from hypothesis import strategies as st

from dct_encode import LIF
from dct_encode.neuron.signed import SignedIF

both_ways = pytest.mark.parametrize("fused", [True, False])


@both_ways
def test_fires_strictly_and_subtracts(fused):
    x = torch.full((7,), 0.5)
    assert LIF(leak=1, fused=fused)(x).tolist() == [0, 0, 1, 0, 1, 0, 1]
    assert LIF(leak=1, delay=True, fused=fused)(x).tolist() == [0, 0, 0, 1, 0, 1, 0]
    assert LIF(leak=1, initial=0.75, fused=fused)(x).tolist() == [1, 0, 1, 0, 1, 0, 1]


@both_ways
def test_the_threshold_is_subtracted_after_the_leak(fused):
    # 0.5 * 2 + 0.9 - 1 stays below the threshold; 0.5 * (2 - 1) + 0.9 would not.
    assert LIF(leak=0.5, fused=fused)(torch.tensor([2, 0.9])).tolist() == [1, 0]


@both_ways
def test_the_surrogate_is_the_papers_triangle(fused):
    x = torch.tensor([[-1.0, 1, 2, 3, 5]], requires_grad=True)
    LIF(2.0, fused=fused)(x).sum().backward()
    assert x.grad[0].tolist() == pytest.approx([0, 0.075, 0.15, 0.075, 0])


def test_a_threshold_per_channel():
    x = torch.rand(9, 2, 3, 3, 3)
    assert LIF([0.5, 1, 2])(x)[:, :, 2].equal(LIF(2)(x[:, :, 2]))
    with pytest.raises(ValueError, match="2 channels"):
        LIF([0.5, 1])(x)


def test_only_what_is_asked_for_is_learned():
    assert not list(LIF().parameters())
    lif = LIF([0.5, 1], learn_threshold=True, learn_leak=True)
    assert all(grad.all() for grad in gradients(lif(torch.rand(9, 4, 2)), [lif.threshold, lif.leak]))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_accumulates_in_float32(dtype):
    x = (torch.rand(200, 50) / 20).to(dtype)
    spikes = LIF().to(dtype)(x)
    assert spikes.dtype == dtype
    assert spikes.float().equal(LIF()(x.float()))


def test_other_devices_and_empty_batches():
    x = torch.empty(4, 2, 3, device="meta", requires_grad=True)
    LIF([1, 2, 3], learn_threshold=True, learn_leak=True).to("meta")(x).sum().backward()
    assert x.grad.is_meta
    assert LIF()(torch.empty(4, 0, 3)).shape == (4, 0, 3)


@pytest.mark.parametrize(
    "options",
    [
        {"threshold": 0},
        {"threshold": float("nan")},
        {"threshold": torch.ones(2, 2)},
        {"leak": 2},
        {"gamma": -1},
        {"initial": 2},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LIF(**options)


@given(
    st.lists(st.integers(1, 9), min_size=1, max_size=5),
    st.sampled_from([0.0, 0.5, 0.9901, 1.0]),
    *[st.booleans()] * 4,
    st.sampled_from(["subtract", "zero"]),
)
def test_the_lif_kernel_equals_the_definition(shape, leak, delay, learn, per_channel, channels_last, reset):
    torch.manual_seed(0)
    x = torch.randn(shape) + 0.3
    if channels_last and len(shape) > 3:
        x = x.movedim(2, -1).contiguous().movedim(-1, 2)
    threshold = torch.rand(shape[2]) + 0.2 if per_channel and len(shape) > 2 else 0.7
    results = []
    for fused in (True, False):
        lif = LIF(
            threshold, leak, delay=delay, initial=0.4, reset=reset, learn_threshold=learn, learn_leak=learn, fused=fused
        )
        spikes = lif(x.requires_grad_())
        anchor = 0 * (x.sum() + sum(each.sum() for each in lif.parameters()))  # A lone delayed step uses neither.
        results.append((spikes, gradients(spikes + anchor, [x, *lif.parameters()])))
    assert results[0][0].equal(results[1][0])
    torch.testing.assert_close(results[0][1], results[1][1], atol=1e-4, rtol=1e-4)


@both_ways
def test_a_reset_to_zero_loses_the_excess(fused):
    assert LIF(leak=1, reset="zero", fused=fused)(torch.full((6,), 0.9)).tolist() == [0, 1, 0, 1, 0, 1]


@both_ways
def test_a_signed_neuron_takes_back_only_what_it_fired(fused):
    x = torch.tensor([2.2, 0, -1, -3, 0, 1, 1.5])[:, None]
    assert SignedIF(1.0, fused=fused)(x).flatten().tolist() == [1, 1, -1, -1, 0, 0, 1]


@pytest.mark.parametrize("shape", [(9, 5), (9, 2, 5), (9, 2, 5, 3), (9, 2, 5, 30, 20)])
@pytest.mark.parametrize("channels_last", [False, True])
def test_the_signed_kernel_equals_the_definition(shape, channels_last):
    x = torch.randn(shape).movedim(min(2, len(shape) - 1), -1).contiguous().movedim(-1, min(2, len(shape) - 1))
    x, results = (x if channels_last else x.contiguous()).requires_grad_(), []
    for fused in (True, False):
        neurons = SignedIF(torch.linspace(0.5, 1, 5) if len(shape) > 2 else 0.7, fused=fused)
        first, state = neurons.advance(x[:4], ())
        spikes = torch.cat([first, neurons.advance(x[4:], state)[0]])
        results.append((spikes, gradients(spikes, x)))
    assert results[0][0].equal(results[1][0])
    torch.testing.assert_close(results[0][1], results[1][1])
