import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dct_encode.data.statistics import Distribution, Reservoir, percentile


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
