import warnings

import pytest
import torch
from torch import nn

from dct_encode import DCTEncoder, convert, finetune
from dct_encode.conversion.agreement import hold_out


def trained(x, outputs=3):
    ann = nn.Sequential(nn.BatchNorm1d(x.shape[1]), nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, outputs))
    target = (x - x.mean(0)) / x.std(0)
    labels, loss = (target[:, :3].argmax(1), None) if outputs > 1 else (target[:, 0], nn.functional.mse_loss)
    finetune(ann, (x, labels), 60, lr=0.01, loss=loss, progress=False)
    return ann


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_faithful_conversion_is_silent_and_a_coarse_one_is_not(outputs):
    x = torch.randn(700, 8)
    ann = trained(x, outputs)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        convert(ann, x)
    with pytest.warns(UserWarning, match=r"\d+%.* 128 samples that it was not fitted to.*more steps") as caught:
        convert(ann, x, DCTEncoder(1))
    assert caught[0].filename == __file__


def test_silent_inputs_are_named_as_the_cause():
    x = torch.rand(100, 8) * torch.tensor([1] * 7 + [1000])
    encoder = DCTEncoder(16, block_size=1, schedule="progressive").calibrate(x, per_channel=False)
    with pytest.warns(UserWarning, match="another class.*20 samples.*7 of the 8 input channels never spike.*per_chan"):
        convert(trained(x), x, encoder)


@pytest.mark.parametrize(("count", "samples", "fitted"), [(8, 512, 8), (50, 512, 40), (640, 512, 512), (138, 10, 10)])
def test_held_out_samples_are_not_fitted(count, samples, fitted):
    fit, held = hold_out(torch.arange(count), samples, always=True)
    assert len(fit) == fitted
    assert sorted([*fit.tolist(), *held.tolist()]) == list(range(count))
