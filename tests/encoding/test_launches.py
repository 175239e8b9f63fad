"""Off the CPU, each operation is a launch."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from dct_encode import DCTEncoder
from dct_encode.encoding.transform import sum_by_pooling, sum_of_products


class Counter(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls += 1
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(
    "encoder",
    [
        *(DCTEncoder(steps) for steps in (1, 2, 4, 8, 16, 48)),
        *(DCTEncoder(steps, schedule="progressive") for steps in (16, 64, 200)),
        DCTEncoder(16, on_off=True, dtype=torch.int8),
        DCTEncoder.paper(),
        DCTEncoder.paper(16).calibrate(torch.rand(2, 3, 8, 8)),
    ],
    ids=repr,
)
def test_five_operations_a_step_and_25(encoder):
    images = torch.empty(8, 3, 32, 32, device="meta")
    encoder(images)  # Copies its tables to the device.
    with Counter() as counter:
        encoder(images)
    assert encoder.num_steps < counter.calls <= 5 * encoder.num_steps + 25


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("terms", [3, 16, 256])
def test_pooling_rounds_like_the_loop(terms, dtype):
    values, factors = torch.randn(terms, 1, 7, 90, dtype=dtype), torch.randn(terms, 5, 1, 1, dtype=dtype)
    assert sum_by_pooling(values * factors).equal(sum_of_products(values, factors))


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch cannot leave operators out")
def test_the_encoder_stays_out_of_cuda_graphs():
    assert torch.Tag.cudagraph_unsafe in torch.ops.dct_encode.encode.default.tags
