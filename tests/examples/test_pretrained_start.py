import copy

import torch
from helpers import with_statistics

from common.networks import pretrained
from dct_encode import DCTEncoder, convert, load, models, save
from dct_encode.training.ann import QuantizedResNet


@torch.no_grad()
def test_an_ann_that_takes_a_networks_weights_gives_its_first_step(photos):
    net, ann, images = models.pretrained("cifar10"), QuantizedResNet((3, 32, 32), 10), photos[::4] * 2 - 1
    net.encoder = net.encoder.replace(num_steps=1)
    expected = net(images)
    ann.lif.levels = 1
    pretrained.take_weights(ann, net, images)
    assert (ann(net.encoder(images)[0]) - expected).norm() < 0.4 * (expected - expected.mean(0)).norm()


def test_a_successor_takes_a_state_of_0_2_0_with_its_encoder_and_its_own_again(photos, tmp_path):
    old, images = models.pretrained("cifar10"), photos[::20] * 2 - 1
    old.encoder = DCTEncoder(4, whiten=1.5)
    released = {name: value for name, value in old.state_dict().items() if name != "_neurons"}
    released["encoder._extra_state"] = torch.zeros(3, dtype=torch.float64)  # It noted no options.
    new = convert(with_statistics(QuantizedResNet((3, 32, 32), 10)), images, DCTEncoder(4, whiten="auto"))

    save(new, tmp_path / "net.safetensors")
    new = load(tmp_path / "net.safetensors")
    own, expected = copy.deepcopy(new.state_dict()), new(images)
    assert not expected.equal(old(images))
    new.load_state_dict(released)
    assert new(images).equal(old(images))
    new.load_state_dict(own)
    assert new(images).equal(expected)
