"""Against numbers worked out from the paper's equations, and those that its published code computes."""

import pytest
import torch
import torch.nn.functional as F

from dct_encode import LIF, DCTEncoder


@pytest.mark.parametrize("fused", [True, False])
def test_a_block_of_three_frequencies_by_hand(fused):
    """The bases (0, 0), (0, 1) and (1, 0) come at steps 0, 1 and 2. cos(pi / 8) = 0.924, and cos(3 pi / 8) = 0.383."""
    wave = torch.tensor([0.9238795, 0.3826834, -0.3826834, -0.9238795])
    block = 0.25 + 0.5 * wave - 0.2 * wave[:, None]
    encoder = DCTEncoder(32, schedule="cyclic", threshold=(-0.3, 0.4), layout="HW", fused=fused)
    expected = torch.zeros(16, 4, 4)
    expected[0], expected[1], expected[2] = 0.25, 0.5 * wave, -0.2 * wave[:, None]
    torch.testing.assert_close(encoder.components(block), expected)
    # Top left: 0.25, 0.712 (+1), 0.127; then 0.377, 0.839 (+1), 0.254.
    # Top right: 0.25, -0.212, -0.397 (-1); then 0.153, -0.309 (-1), -0.194.
    # Bottom left: 0.25, 0.712 (+1), 0.497 (+1); then 0.347, 0.809 (+1), 0.593 (+1).
    spikes = encoder(block)
    fired = {(0, 0): {1: 1, 17: 1}, (0, 3): {2: -1, 17: -1}, (3, 0): {1: 1, 2: 1, 17: 1, 18: 1}}
    for (row, column), steps in fired.items():
        assert spikes[:, row, column].tolist() == [steps.get(step, 0) for step in range(32)]


def test_the_preset_on_a_red_image_by_hand():
    """(1, -1, -1) has Y = -0.402, Cb = 0.164 and Cr = 1.502, in 15 x 15 blocks. Only their means are not 0."""
    red = torch.tensor([1.0, -1, -1]).view(3, 1, 1).expand(3, 32, 32)
    currents = DCTEncoder.paper().currents(red)
    expected = torch.zeros(48, 3, 60, 60)
    expected[::16] = torch.tensor([-0.402, 0.164489, 1.501961]).view(3, 1, 1)
    torch.testing.assert_close(currents, expected)


def test_the_presets_thresholds_are_percentiles_of_the_components(photos):
    images = photos[:4] * 2 - 1
    encoder = DCTEncoder.paper().calibrate(images)
    expected = encoder.components(images).flatten().quantile(torch.tensor([0.065, 0.935]))
    assert encoder.thresholds == pytest.approx(expected.tolist(), rel=1e-3)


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
