"""The kernels in the places where compiled code tends to break."""

import copy
import ctypes
import multiprocessing
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import gradients
from hypothesis import given
from hypothesis import strategies as st
from kernel_cases import assert_same_as_reference, assert_same_second_derivative, cases
from torch.utils.data import DataLoader
from wirings import Model

from dct_encode import LIF, DCTEncoder, convert, spikegen
from dct_encode.backends import cpu
from dct_encode.backends.cpu import library


@pytest.fixture(autouse=True)
def _two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def spike_counts(seed, fused=True):
    """Enough work for several tiles and threads."""
    image = torch.rand(4, 3, 50, 70, generator=torch.Generator().manual_seed(seed))
    return LIF(fused=fused)(DCTEncoder(20, fused=fused)(image)).sum(0)


def test_many_tiles_equal_the_definition():
    assert spike_counts(0).equal(spike_counts(0, fused=False))
    x = torch.randn(8, 3, 7, 70, 70, requires_grad=True)
    results = []
    for fused in (True, False):
        lif = LIF(torch.linspace(0.5, 1, 7), learn_threshold=True, fused=fused)
        results.append(gradients(lif(x), [x, lif.threshold]))
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.int8])
@pytest.mark.parametrize("size", [(32, 32), (52, 64), (50, 70)], ids=["one tile", "a tile and a part", "ragged lines"])
@pytest.mark.parametrize("settings", [{}, {"threshold": (-0.25, 0.5)}, {"stride": 2, "block_size": 4}])
def test_the_encoders_kernel_equals_the_reference(settings, size, dtype):
    images = torch.randint(-4, 5, (4, 3, *size)) / 4  # Coarse values land exactly on thresholds.
    found, expected = (DCTEncoder(35, dtype=dtype, fused=fused, **settings)(images) for fused in (True, False))
    assert found.unique().tolist() == [-1, 0, 1]
    assert found.equal(expected)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_thread_count_is_torchs(threads):
    torch.set_num_threads(threads)
    together, seen = threading.Barrier(threads, timeout=30), set()

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p)
    def kernel(job):
        seen.add(threading.get_native_id())
        together.wait()

    library.run(kernel, None, library.threads_for(10**9))
    assert len(seen) == threads


def test_calls_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        assert all(found.equal(spike_counts(seed)) for seed, found in enumerate(pool.map(spike_counts, range(8))))


@pytest.mark.parametrize("context", ["fork", "spawn"])
@pytest.mark.slow
def test_workers_after_the_parent_has_used_the_kernels(context):
    expected = [spike_counts(seed) for seed in range(2)]
    loader = DataLoader(
        range(2), None, collate_fn=spike_counts, num_workers=1, multiprocessing_context=context, timeout=120
    )
    assert all(found.equal(wanted) for found, wanted in zip(loader, expected, strict=True))


def test_a_forked_child_can_use_threads():
    spike_counts(0)
    child = multiprocessing.get_context("fork").Process(target=test_the_thread_count_is_torchs, args=(2,), daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_copies_autocast_and_inference_mode(images):
    model = torch.nn.Sequential(DCTEncoder.paper(8), LIF(0.7))
    expected = model(images)
    assert copy.deepcopy(model)(images).equal(expected)
    assert pickle.loads(pickle.dumps(model))(images).equal(expected)
    with torch.autocast("cpu"), torch.inference_mode():
        assert model(images).equal(expected)


@pytest.mark.parametrize(("fused", "backend"), [(True, "inductor"), (False, "aot_eager")])
@pytest.mark.slow
@pytest.mark.compiles
def test_compile_with_a_full_graph(images, fused, backend):
    encoder, lif = DCTEncoder.paper(4), LIF([0.5, 0.7, 0.9], learn_threshold=True, fused=fused)
    weight = torch.tensor(0.75, requires_grad=True)

    def model(x):
        return lif(encoder(x) * weight)

    compiled = torch.compile(model, fullgraph=True, backend=backend)
    for batch in (images, images[:5]):
        found, expected = compiled(batch), model(batch)
        assert found.equal(expected)
        inputs = [weight, lif.threshold]
        torch.testing.assert_close(gradients(found, inputs), gradients(expected, inputs), atol=1e-3, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.compiles
def test_spikegen_and_a_whole_network_compile(images, net):
    def model(x):
        return spikegen(x, 6, gain=0.5, first_spike_time=1, block_size=2), net(x)

    torch.testing.assert_close(torch.compile(model, fullgraph=True, backend="aot_eager")(images), model(images))


@pytest.mark.parametrize("use", [DCTEncoder(8), DCTEncoder.paper(16), LIF()])
def test_tensors_stay_resizable(use):
    x = torch.rand(4, 3, 8, 8)
    for tensor in (use(x), x):
        assert tensor.untyped_storage().resizable()


@pytest.mark.slow
@pytest.mark.compiles
@pytest.mark.parametrize("recipe", ["calibrated", "phase"])
def test_a_network_with_a_head_that_follows_the_size_compiles(images, recipe):
    whole = torch.__version__ >= "2.14"  # Older versions of the compiler leave some of these layers to Python.
    ann = Model(lambda m, x: torch.nn.functional.interpolate(m.first(x[..., ::2]).relu(), x.shape[2:]).sigmoid()[:, 0])
    net, x = convert(ann, images, DCTEncoder(3), recipe), torch.rand(2, 3, 6, 10)
    torch.testing.assert_close(torch.compile(net, fullgraph=whole, backend="aot_eager")(x), net(x))


@pytest.mark.parametrize("shape", [(2, 3, 9, 11), (8, 3, 128, 128)])
def test_the_encoders_kernel_gives_the_references_phase_coded_spikes(shape):
    x = torch.rand(shape) * 2 - 1
    assert DCTEncoder(8, schedule="phase")(x).equal(DCTEncoder(8, schedule="phase", fused=False)(x))


@pytest.mark.parametrize("kind", ["lif", "signed", "phase"])
@given(data=st.data())
def test_a_neurons_kernel_equals_the_reference(kind, data):
    assert_same_as_reference(cpu.run_steps, data.draw(cases(kind)))


def test_the_lifs_kernel_has_a_second_derivative():
    assert_same_second_derivative(cpu.run_steps)
