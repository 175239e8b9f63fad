"""Very large outputs reuse freed blocks, and must behave like any other tensor."""

import copy
import multiprocessing
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.data import DataLoader

from dct_encode import LIF, DCTEncoder
from dct_encode.backends.cpu.kernels import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux keeps spare blocks.")

NEURONS = memory.MALLOC_REUSES // 8 + 16  # Two steps of them are just large enough.


def constant_spikes(fire):
    return LIF()(torch.full((2, NEURONS), 2.0 * fire))


def test_a_block_is_reused_only_after_its_last_view_dies():
    spikes = constant_spikes(True)
    address, view, array = spikes.data_ptr(), spikes[1, :5], spikes.numpy()[0]
    del spikes
    others = [constant_spikes(False) for _ in range(3)]
    assert view.all()
    del view
    others.append(constant_spikes(False))
    assert array.all()
    del array
    assert len(memory._spare) == 1
    again = constant_spikes(False)
    assert again.data_ptr() == address
    assert not again.any()


def test_at_most_two_blocks_are_kept_until_another_size_is_needed():
    outputs = [constant_spikes(True) for _ in range(3)]
    outputs.clear()
    assert len(memory._spare) == 2
    outputs.append(memory.empty((3, NEURONS)))
    assert not memory._spare


def test_a_block_of_exactly_32_mib_is_kept_too():
    memory._spare.clear()
    LIF()(torch.zeros(4, 2**21))
    assert [len(block) for block in memory._spare] == [2**25]


def test_the_backward_pass_keeps_its_blocks():
    weight = torch.ones(NEURONS, requires_grad=True)
    loss = (constant_spikes(True) * weight).sum()
    constant_spikes(False)
    loss.backward()
    assert weight.grad.eq(2).all()


def test_copies_and_changes_in_place():
    x = torch.full((2, NEURONS), 1.5, requires_grad=True)
    gradients = [torch.autograd.grad(LIF(fused=fused)(x).mul_(3).sum(), x) for fused in (True, False)]
    torch.testing.assert_close(*gradients)
    spikes = constant_spikes(True)
    copies = [copy.deepcopy(spikes), pickle.loads(pickle.dumps(spikes)), spikes.share_memory_()]
    constant_spikes(False)
    assert all(each.shape == (2, NEURONS) and each.all() for each in copies)


def test_int8():
    image, encoder = torch.rand(1, 3, 32, 32), DCTEncoder(48, dtype=torch.int8)
    spikes = encoder(image.expand(230, -1, -1, -1))
    assert spikes.nbytes > memory.MALLOC_REUSES
    assert spikes.equal(encoder(image).expand_as(spikes))


def test_threads_do_not_share_a_block():
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda fire: constant_spikes(fire).eq(fire).all(), [True, False] * 8))


def test_forked_workers_do_not_share_a_block():
    spikes = constant_spikes(True)
    constant_spikes(True)
    context = multiprocessing.get_context("fork")
    loader = DataLoader([False] * 2, None, collate_fn=constant_spikes, num_workers=1, multiprocessing_context=context)
    assert [each.any() for each in loader] == [False, False]
    child = context.Process(target=spikes.numpy().fill, args=(0,))
    child.start()
    child.join(60)
    assert child.exitcode == 0
    assert spikes.all()


def test_more_than_the_machine_can_address():
    with pytest.raises(MemoryError, match="smaller batch"):
        memory.empty((2**30, 2**30))
