"""The Triton kernels in Triton's interpreter. `test_triton.py` runs this file, in a process that has it switched on."""

import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import assert_same_as_reference, assert_same_second_derivative, cases
from torch.utils.checkpoint import checkpoint

from dct_encode import LIF, DCTEncoder, dispatch
from dct_encode.backends import triton
from dct_encode.backends.triton import kernels, launching, neurons
from dct_encode.neuron.phase import PhaseNeuron
from dct_encode.neuron.signed import SignedIF


@pytest.fixture(autouse=True)
def _on_the_cpu(monkeypatch):
    monkeypatch.setattr(launching, "DEVICE_TYPES", {"cpu"})
    monkeypatch.setattr(dispatch, "BACKENDS", [triton.BACKEND])
    monkeypatch.setattr(launching, "_failed", set())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The Triton kernel")
        yield


@pytest.fixture
def launches(monkeypatch):
    """The names of the kernels that were started."""
    names = []
    for name in ("lif_forward", "lif_backward", "generator"):
        monkeypatch.setattr(getattr(kernels, name), "pre_run_hooks", [lambda *_, name=name, **__: names.append(name)])
    return names


def through_kernel(step, *inputs):
    return neurons.run_steps(triton._launch_neurons, step, *inputs)


@pytest.mark.parametrize("kind", ["lif", "signed", "phase"])
@given(data=st.data())
def test_a_kernel_equals_the_reference(kind, data):
    case = data.draw(cases(kind))
    assert_same_as_reference(through_kernel, case, exact_gradient=kind == "lif" and not case[2])


@pytest.mark.parametrize("dtype", launching.DTYPES)
def test_each_kernel_passes_its_own_check(dtype):
    x, before = torch.rand(2, 1, 3, dtype=dtype), len(launching._matched)
    for layer in (LIF(delay=True, reset="zero"), SignedIF(1.0), PhaseNeuron(torch.ones(()), torch.zeros(()), 0, 2)):
        layer(x)
    assert len(launching._matched) == before + 3


@pytest.mark.parametrize("kind", ["lif", "signed", "phase"])
@settings(max_examples=5)
@given(data=st.data())
def test_so_does_its_form_for_more_than_2_to_the_31_neurons(kind, data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launching, "MAX_INT32", 0)
        assert_same_as_reference(through_kernel, data.draw(cases(kind)))


def test_it_has_a_second_derivative():
    assert_same_second_derivative(through_kernel)


@pytest.mark.parametrize(
    "encoder",
    [
        DCTEncoder(1),
        DCTEncoder(5, dtype=torch.bfloat16),
        DCTEncoder(32, last_frequencies=3, dtype=torch.int64),
        DCTEncoder(4, whiten="auto", on_off=True),
        DCTEncoder(4, whiten=True, threshold=(-0.25, 0.125), dtype=torch.float16),
        DCTEncoder(8, schedule="phase"),
        DCTEncoder.paper(16),
    ],
    ids=repr,
)
def test_the_generator_equals_the_reference_in_one_launch(encoder, launches):
    for images in (torch.rand(2, 3, 9, 14) * 2 - 1, torch.randint(-4, 5, (2, 3, 8, 8)) / 4):
        launches.clear()
        torch.testing.assert_close(encoder(images), encoder.replace(fused=False)(images), atol=0, rtol=0)
    assert launches == ["generator"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_a_layer_takes_one_launch_each_way_and_saves_only_its_input(launches, dtype):
    layer, saved = LIF(torch.rand(6) + 0.5), []
    x = torch.rand(9, 2, 4, 4, 6, dtype=dtype).movedim(-1, 2).requires_grad_()
    layer(x)
    launches.clear()
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor) or tensor, lambda tensor: tensor):
        spikes = layer(x)
    spikes.sum().backward()
    assert launches == ["lif_forward", "lif_backward"]
    assert [each.data_ptr() for each in saved if each.numel() > 6] == [x.data_ptr()]
    assert (spikes.stride(), spikes.dtype) == (x.stride(), dtype)


def test_the_first_use_may_be_in_any_mode(monkeypatch):
    x = torch.rand(4, 2, 3, requires_grad=True)
    (expected,) = torch.autograd.grad(LIF(fused=False)(x).sum(), x)
    monkeypatch.setattr(launching, "_matched", set())
    assert torch.autograd.grad(checkpoint(LIF(), x, use_reentrant=False).sum(), x)[0].equal(expected)
    launching._matched.clear()
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert LIF()(x).equal(LIF(fused=False)(x))
    assert launching._matched
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("fault", ["differs", "AttributeError"])
def test_a_faulty_kernel_warns_once_and_is_replaced(monkeypatch, fault):
    monkeypatch.setattr(launching, "_matched", set())
    if fault == "differs":  # Only in the backward pass.
        original = triton.launch
        monkeypatch.setattr(triton, "launch", lambda *given: original(*(0.2 if type(a) is float else a for a in given)))
    else:
        monkeypatch.delattr(kernels, "lif_forward")
    x = torch.rand(4, 2, 3, requires_grad=True)
    with pytest.warns(UserWarning, match=f"lif_step does not work.*{fault}"):
        first = LIF()(x)
    expected = LIF(fused=False)(x)
    for spikes in (first, LIF(delay=False)(x)):
        assert spikes.equal(expected)
        torch.testing.assert_close(*(torch.autograd.grad(s.sum(), x, retain_graph=True) for s in (spikes, expected)))
