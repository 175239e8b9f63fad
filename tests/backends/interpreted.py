"""The Triton kernels in Triton's interpreter. `test_triton.py` runs this file, in a process that has it switched on."""

import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import assert_same_as_reference, assert_same_second_derivative, cases
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils.checkpoint import checkpoint

from dct_encode import LIF, DCTEncoder, dispatch
from dct_encode.backends import triton
from dct_encode.backends.triton import kernels, launching, neurons, whitening_kernels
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
        DCTEncoder(4, whiten=True, on_off=True),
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


@pytest.mark.parametrize(
    ("channels", "size"), [(3, (3, 3)), (1, (28, 28)), (3, (17, 64)), (1, (20, 70)), (3, (70, 66))]
)
def test_whitening_follows_the_reference(size, channels, photos):
    images = torch.nn.functional.interpolate(photos[[20], :channels], size, mode="bicubic")
    images = torch.cat([images * 3 - 1, (images[:1] > images[0].quantile(0.9)).float(), images[:1] * 0 + 0.3])
    encoder = DCTEncoder(4, whiten="auto")
    expected = encoder.replace(fused=False).ann_input(images)
    found = encoder.ann_input(images.contiguous(memory_format=torch.channels_last))
    torch.testing.assert_close(found, expected, atol=3e-5, rtol=0)
    assert {"whitening", *["drawings"] * (channels == 1)} <= set(launching.in_use())
    assert encoder.ann_input(images[1:2]).equal(found[1:2])


@pytest.mark.parametrize(("channels", "side", "most"), [(1, 64, 4), (3, 32, 3), (1, 65, 25), (3, 65, 25)])
def test_few_launches_lead_from_images_to_spikes(side, most, channels, monkeypatch):
    launched = []

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if not (function.is_view or "empty" in function.__name__ or "_unsafe_view" in function.__name__):
                launched.append(function.__name__)
            return function(*args, **kwargs or {})

    def counted(run, *arguments, **options):
        launched.append("kernel")
        with _disable_current_modes():  # The interpreter copies its tensors.
            return run(*arguments, **options)

    images, encoder = torch.rand(2, channels, side, side), DCTEncoder(4, whiten="auto")
    encoder(images)
    kind = type(whitening_kernels.whiten_small)
    monkeypatch.setattr(kind, "run", lambda *given, run=kind.run, **options: counted(run, *given, **options))
    with Counter():
        encoder(images)
    assert launched.count("kernel") >= 2
    assert len(launched) <= most, launched


def test_faulty_whitening_warns_and_is_replaced(monkeypatch):
    monkeypatch.setattr(launching, "_matched", set())
    monkeypatch.setattr(whitening_kernels, "SPIKE_RATE", 0.44)
    images, encoder = torch.rand(2, 3, 8, 8), DCTEncoder(4, whiten="auto")
    with pytest.warns(UserWarning, match="whitening does not work"):
        assert encoder(images).equal(encoder.replace(fused=False)(images))
