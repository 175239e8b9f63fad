"""Long signals need small tables, and the cache of tables is bounded in bytes."""

import gc

import torch

from dct_encode import spikegen
from dct_encode.encoding import adaptive
from dct_encode.torch_utils import tensors


def bytes_in_tensors():
    gc.collect()
    storages = (each.untyped_storage() for each in gc.get_objects() if type(each) is torch.Tensor and each.is_cpu)
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


def test_clips_of_unlike_lengths_leave_only_the_last_ones_tables(monkeypatch):
    monkeypatch.setattr(tensors, "MAX_BYTES", 2**18)
    length, before = 50_000, bytes_in_tensors()
    for extra in range(8):
        spikegen(torch.randn(1, length + extra), 2, whiten="auto")
    assert bytes_in_tensors() - before < 100 * length


def test_a_long_axis_gets_the_gains_of_the_full_matrix(monkeypatch):
    signals, images = torch.randn(2, 700).cumsum(1), torch.rand(2, 1, 90, 70)
    expected = [spikegen(x, 4, whiten="auto") for x in (signals, images)]
    monkeypatch.setattr(adaptive, "LONG_AXIS", 64)
    monkeypatch.setattr(adaptive, "_tables", adaptive._tables.__wrapped__)
    assert all(spikegen(x, 4, whiten="auto").equal(each) for x, each in zip((signals, images), expected, strict=True))
