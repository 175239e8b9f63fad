import pytest
import torch
from helpers import gradients
from torchvision import tv_tensors
from torchvision.transforms import v2

from dct_encode import DCTEncoder, spikegen
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj


@pytest.mark.parametrize(
    "options", [{}, {"num_steps": 32}, {"whiten": 0.3}, {"stride": 2, "ycbcr": True}, {"fused": False}]
)
def test_the_mean_rate_has_the_gradient_of_the_image(images, options):
    x, encoder = (images / 2).requires_grad_(), DCTEncoder(**{"num_steps": 8} | options, differentiable=True)
    spikes = encoder(x)
    assert spikes.equal(plain := encoder.replace(differentiable=False)(x))
    assert not plain.requires_grad
    torch.testing.assert_close(gradients(spikes.mean(0), x), gradients(encoder.ann_input(x), x), atol=1e-4, rtol=1e-4)


def stepwise(layer):
    return lambda x: torch.stack([layer(x) for _ in range(4)])


@pytest.mark.parametrize(
    "encode",
    [
        lambda x: spikegen(x, 4, differentiable=True),
        lambda x: spikegen(x / 2, 5, gain=2, first_spike_time=1, differentiable=True),
        lambda x: spikegen(x.expand(4, *x.shape), time_var_input=True, differentiable=True),
        lambda x: torch.sub(*spikegen(x, 4, on_off=True, differentiable=True).chunk(2, 2)),
        lambda x: torch.stack([*DCTEncoder(4, differentiable=True).stream(x)]),
        stepwise(dct_snn.DCTEncoder(4, differentiable=True)),
        stepwise(dct_sj.DCTEncoder(4, differentiable=True)),
        dct_sj.DCTEncoder(4, "m", differentiable=True),
    ],
)
def test_every_way_to_encode(images, encode):
    (grad,) = torch.autograd.grad(encode(images.requires_grad_()).sum(), images)
    torch.testing.assert_close(grad, torch.full_like(grad, 4))


def test_saliency_through_a_network(net, images):
    net.encoder = net.encoder.replace(differentiable=True)
    (found,) = gradients(net(images.requires_grad_()), images)
    net.layers[1].fused = False
    assert found.flatten(1).any(1).all()
    torch.testing.assert_close(found, *gradients(net(images), images), atol=1e-5, rtol=1e-4)


def test_integers_are_refused():
    with pytest.raises(ValueError, match="cannot carry a gradient"):
        DCTEncoder(4, dtype=torch.int8, differentiable=True)


def test_a_v2_pipeline_passes_the_label_on():
    image = tv_tensors.Image(torch.randint(256, (3, 8, 8), dtype=torch.uint8))
    spikes, label = v2.Compose([v2.ToDtype(torch.float32, scale=True), DCTEncoder(4), v2.Identity()])(image, 7)
    assert (spikes.shape, label) == ((4, 3, 8, 8), 7)
