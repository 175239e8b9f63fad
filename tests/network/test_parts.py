"""Memory follows the input: a large batch runs in parts, or is refused."""

import pytest
import torch
from helpers import small_ann
from torch.utils._python_dispatch import TorchDispatchMode

import dct_encode
from dct_encode import DCTEncoder, analysis, checks
from dct_encode.network import parts


class Largest(TorchDispatchMode):
    """The most values in any tensor that is made."""

    values = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if torch.is_tensor(result) and not (function.is_view or result.is_meta):
            self.values = max(self.values, result.numel())
        return result


@pytest.fixture
def many():
    return torch.rand(200, 3, 8, 8) * 2 - 1


CALLS = {
    "logits": lambda net, x: net(x),
    "outputs": lambda net, x: net.outputs(x),
    "evaluate": lambda net, x: dct_encode.evaluate(net, (x, torch.arange(len(x)) % 4)),
    "accuracy per step": lambda net, x: analysis.accuracy_per_step(net, (x, torch.arange(len(x)) % 4)),
    "early exit": lambda net, x: analysis.early_exit(net, x, 0.3),
    "energy": lambda net, x: analysis.energy(net, x).ratio,
}


@pytest.mark.parametrize("call", CALLS)
@torch.no_grad()
def test_a_large_batch_runs_in_parts_with_the_same_result(call, net, many, monkeypatch):
    net, many = net.double(), many.double()
    expected = CALLS[call](net, many)
    monkeypatch.setattr(parts, "PART_VALUES", 2**16)
    with Largest() as largest:
        found = CALLS[call](net, many)
    assert largest.values <= 2**16
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5)


@torch.no_grad()
def test_a_hook_and_a_batchs_own_thresholds_still_get_the_whole_batch(net, many, monkeypatch):
    paper = dct_encode.convert(small_ann(), many[:16], DCTEncoder(16, percentiles=(5, 95)), "paper", progress=False)
    paper.encoder = DCTEncoder(16, percentiles=(5, 95))
    expected, seen = paper(many), []
    monkeypatch.setattr(parts, "PART_VALUES", 2**16)
    assert paper(many).equal(expected)
    net.layers[1].register_forward_hook(lambda layer, inputs, spikes: seen.append(spikes.shape[1]))
    net(many)
    assert seen == [200]


def test_energy_follows_checkpoint_steps(net, images):
    expected = analysis.energy(net, images)
    net.checkpoint_steps, steps = 5, []
    net.layers[1].register_forward_hook(lambda layer, inputs, spikes: steps.append(len(spikes)))
    assert analysis.energy(net, images).spike_rates == pytest.approx(expected.spike_rates, rel=1e-3)
    assert max(steps) == 5


def test_a_batch_whose_gradient_cannot_fit_is_refused_with_remedies_that_work(net, many, monkeypatch):
    monkeypatch.setattr(checks, "MEMORY_BYTES", 7e6)
    with pytest.raises(ValueError, match=r"200 images need at least.*torch\.no_grad"):
        net(many)
    assert net(many[:50]).requires_grad
    with torch.no_grad():
        assert len(net(many)) == 200
    net.checkpoint_steps = 2
    assert net(many).requires_grad
