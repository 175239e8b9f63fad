"""No size that Python can pass reaches outside a buffer. test_builds.py runs this under sanitizers too."""

import random

import pytest
import torch
from kernel_cases import words_of
from torch import nn

import dct_encode
from dct_encode import LIF, DCTEncoder
from dct_encode.backends.cpu import library, weights
from dct_encode.neuron.general import GeneralLIF
from dct_encode.neuron.phase import PhaseNeuron
from dct_encode.neuron.signed import SignedIF

DONE, WRONG_SIZE = 0, 1
KERNELS = (library.PATH.parent / "library.c").read_text().count("EXPORT_KERNEL(")
# These repeat without end, so any length is right.
PATTERNS = {
    *("bias", "scale", "shift", "threshold", "leak", "membrane", "count", "total"),
    *("sent", "elapsed", "range", "centre", "current", "spike", "decay", "gain"),
}

pytestmark = pytest.mark.filterwarnings("ignore:The converted network")


@pytest.fixture
def before_each_call(monkeypatch):
    """Use every kernel. Before each call, `change(run, job, words)` may run the kernel on other jobs."""
    images = torch.rand(3, 2, 6, 7)
    ann = nn.Sequential(nn.Conv2d(2, 5, 3, 1, 1), nn.ReLU(), nn.AvgPool2d(2), nn.Conv2d(5, 70, 2), nn.ReLU())
    ann.extend([nn.Flatten(), nn.Linear(280, 3)])
    rate = dct_encode.convert(ann, images, DCTEncoder(3), progress=False)
    phase = dct_encode.convert(ann, images, recipe="phase", progress=False)
    nets = [rate, phase, dct_encode.quantize(rate, images, progress=False)]
    monkeypatch.setitem(weights.BREAK_EVEN, library.vector_bytes(), 1e9)
    monkeypatch.setattr(weights, "TRANSPOSING_COST", 0)
    real_run = library.run

    def use(change):
        seen = set()

        def run(function, job, threads):
            def run_changed(changes):
                changed = type(job)(*job)
                for word, value in changes.items():
                    changed[word] = value
                real_run(function, changed, 1)
                return changed[1]

            seen.add(function.__name__)
            change(run_changed, job, words_of(function))
            real_run(function, job, threads)

        monkeypatch.setattr(library, "run", run)
        with torch.no_grad():
            for layer in (*nets, SignedIF(0.5), PhaseNeuron(torch.ones(()), torch.zeros(()), 0, 3)):
                layer(images)
        rate(images).sum().backward()
        LIF(learn_threshold=True)(DCTEncoder(4, whiten="auto")(images)).sum().backward()
        recurrent = GeneralLIF(torch.ones((), requires_grad=True), 0.9, recurrent_weight=torch.randn(7, 7))
        recurrent(images[:, 0]).sum().backward()
        assert len(seen) == KERNELS

    return use


def test_a_buffer_that_is_one_value_short_is_refused(before_each_call):
    def shorten(run, job, words):
        for word, (name, dtype) in words.items():
            is_unused = name in ("grad_threshold", "grad_leak")  # Unless the neurons learn.
            if dtype and job[word + 1] > 1 and name not in PATTERNS and not is_unused:
                assert run({word + 1: job[word + 1] - 1}) == WRONG_SIZE, name

    before_each_call(shorten)


def test_any_sizes_are_refused_or_stay_within_the_buffers(before_each_call):
    draw = random.Random(0)
    statuses = set()

    def disturb(run, job, words):
        for _ in range(150):
            changes = {}
            for word in draw.sample(sorted(words), draw.randint(1, 3)):
                if words[word][1]:
                    changes[word + 1] = draw.choice([0, draw.randint(0, job[word + 1])])
                else:
                    near = job[word] % 2**31
                    changes[word] = draw.choice([0, 1, 2, 9, near + 1, abs(near - 1), 2 * near, 2**23, 2**32 - 1])
            statuses.add(run(changes))

    before_each_call(disturb)
    assert statuses >= {DONE, WRONG_SIZE}


@pytest.mark.parametrize(
    "currents",
    [torch.rand(2, 3).double(), torch.rand(3, 2).T, torch.rand(1, 3).expand(2, 3), torch.empty(2, 3, device="meta")],
)
def test_a_tensor_that_is_not_plain_memory_is_refused(currents):
    with pytest.raises(TypeError, match="takes currents as a contiguous"):
        library.call("lif_forward", 1, 2, 3, currents, spikes=torch.empty(2, 3), last_membrane=torch.empty(3))
