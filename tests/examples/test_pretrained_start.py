import torch

from common.networks import pretrained
from dct_encode import models
from dct_encode.from_scratch.resnet import QuantizedResNet


@torch.no_grad()
def test_an_ann_that_takes_a_networks_weights_gives_its_first_step(photos):
    net, ann, images = models.pretrained("cifar10"), QuantizedResNet((3, 32, 32), 10), photos[::4] * 2 - 1
    net.encoder = net.encoder.replace(num_steps=1)
    expected = net(images)
    ann.fire.levels = 1
    pretrained.take_weights(ann, net, images)
    assert (ann(net.encoder(images)[0]) - expected).norm() < 0.4 * (expected - expected.mean(0)).norm()
