"""Against the numbers that the paper's published code computes."""

import pytest
import torch
import torch.nn.functional as F

from dct_encode import LIF, DCTEncoder


def test_components(authors):
    first = authors["x"][0]
    close = {"atol": 1e-5, "rtol": 0}
    torch.testing.assert_close(DCTEncoder.paper().components(first), authors["components_first_image"], **close)
    block8 = DCTEncoder.paper(block_size=8, stride=8)
    torch.testing.assert_close(block8.components(first), authors["components_block8_first_image"], **close)


@pytest.mark.parametrize("fused", [True, False])
def test_spikes_and_thresholds(authors, fused):
    encoder = DCTEncoder.paper(fused=fused)
    spikes = encoder(authors["x"])
    assert (spikes != authors["spikes"]).float().mean() <= 1e-4
    assert encoder.calibrate(authors["x"].split(1)).thresholds == pytest.approx(authors["thresholds"].tolist(), 1e-5)
    assert (encoder(authors["x"]) != spikes).float().mean() <= 1e-4


@pytest.mark.parametrize("fused", [True, False])
def test_network_logits_and_gradients(authors, fused):
    weights = {name: authors[f"weight_{name}"].clone().requires_grad_() for name in ("conv1", "conv2", "fc1", "fc2")}
    first, second, third = (LIF(threshold, delay=True, fused=fused) for threshold in authors["layer_thresholds"])
    x = authors["spikes"].float()
    for name, neurons in (("conv1", first), ("conv2", second)):
        x = neurons(F.conv2d(x.flatten(0, 1), weights[name], padding=1).unflatten(0, (48, 4)))
        x = F.avg_pool2d(x.flatten(0, 1), 2).unflatten(0, (48, 4))
    logits = F.linear(third(F.linear(x.flatten(2), weights["fc1"])), weights["fc2"]).sum(0)
    torch.testing.assert_close(logits, authors["logits"], atol=1e-4, rtol=0)
    F.cross_entropy(logits / 48, authors["labels"]).backward()
    for name, weight in weights.items():
        assert (weight.grad - authors[f"grad_{name}"]).norm() < 1e-4 * authors[f"grad_{name}"].norm()
