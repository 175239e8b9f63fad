import argparse

import numpy as np
import pytest
import torch
from torch import nn

from dct_encode import LIF, DCTEncoder, models


@pytest.mark.parametrize(
    ("depth", "size", "channels", "flat"),
    [
        (5, 60, [64, 128, 128], 128 * 15 * 15),
        (9, 60, [64, 128, 128, 256, 256, 512, 512], 512 * 9),
        (11, 60, [64, 128, 256, 512, 512, 512, 512, 512], 512 * 9),
        (13, 64, [64, 64, 128, 128, 256, 256, 512, 512, 512, 512], 512 * 4),
    ],
)
def test_the_papers_architectures(depth, size, channels, flat):
    with torch.device("meta"):
        ann = models.vgg(depth, 7, input_size=size)
        assert ann(torch.empty(2, 3, size, size)).shape == (2, 7)
    assert [len(weight) for weight in ann.parameters()] == [*channels, 4096, 4096, 7]
    assert ann.classifier[0].in_features == flat


def checkpoint(path, ann, **extras):
    torch.save({"model_state_dict": nn.DataParallel(ann).state_dict(), **extras}, path)
    return path


def test_an_snn_checkpoint_runs_as_the_papers_code_would(tmp_path):
    ann, x = models.vgg(5, width=0.05, input_size=12), torch.rand(2, 3, 8, 8) * 2 - 1
    thresholds = [0.5, np.float64(0.3), np.float32(0.2), torch.tensor(0.05), 0.02]
    net = models.load_authors_snn(checkpoint(tmp_path / "c", ann, thresholds=thresholds, timesteps=32, leak_mem=0.95))
    spikes = DCTEncoder.paper(32)(x)
    for layer in [*ann.eval().features, ann.flatten, *ann.classifier]:
        if isinstance(layer, nn.ReLU):
            spikes = LIF(float(thresholds.pop(0)), 0.95, delay=True)(spikes)
        else:
            spikes = layer(spikes.flatten(0, 1)).unflatten(0, (32, 2))
    assert spikes.any()
    torch.testing.assert_close(net(x), spikes.mean(0))


@pytest.mark.parametrize("depth", [5, 9, 11, 13])
def test_an_ann_checkpoint(tmp_path, depth):
    ann, x = models.vgg(depth, width=0.03).eval(), torch.rand(1, 3, 60, 60)
    assert models.load_authors_ann(checkpoint(tmp_path / "c", ann))(x).equal(ann(x))


def test_bad_checkpoints(tmp_path):
    ann = models.vgg(5, width=0.03)
    for model, extras, message in (
        (ann, {}, "0 thresholds"),
        (ann, {"arguments": argparse.Namespace()}, "could run code"),
        (nn.Linear(2, 2), {}, "none of the paper's"),
    ):
        with pytest.raises(ValueError, match=message):
            models.load_authors_snn(checkpoint(tmp_path / "c", model, **extras))
