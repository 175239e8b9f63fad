"""A function after the last weights keeps its range, whatever follows it."""

import pytest
import torch
import torch.nn.functional as F
from helpers import assert_works_everywhere, flat, logit_error
from wirings import Model

from dct_encode import DCTEncoder, convert, finetune

ENDS = {
    "squeezed": (lambda y: y[:, :1].sigmoid().squeeze(1), 0, 1),
    "viewed": (lambda y: y.sigmoid().view(len(y), 2, -1), 0, 1),
    "scaled": (lambda y: 2 * y.tanh(), -2, 2),
    "shifted": (lambda y: (y.tanh() + 1) / 2, 0, 1),
    "permuted softmax": (lambda y: y.softmax(1).permute(0, 2, 3, 1), 0, 1),
    "enlarged": (lambda y: F.interpolate(y.sigmoid(), scale_factor=2), 0, 1),
    "pooled": (lambda y: F.max_pool2d(F.hardsigmoid(y), 2).mean(2), 0, 1),
    "clamped": (lambda y: y.clamp(0, 1), 0, 1),
    "joined": (lambda y: torch.cat([y[:, :2].sigmoid(), y[:, 2:4].sigmoid() * y[:, 4:].softmax(1)], 1), 0, 1),
    "positive": (lambda y: F.softplus(y) + 1, 1, torch.inf),
}


def model(end):
    return Model(lambda m, x: end(40 * m.conv(m.first(x).relu())))


@pytest.mark.parametrize("name", ENDS)
@torch.no_grad()
def test_the_range_holds(name, images, tmp_path):
    end, least, most = ENDS[name]
    ann = model(end)
    net = convert(ann, images, DCTEncoder(64, schedule="progressive"), progress=False)
    found = net(images)
    assert least <= found.min() < found.max() <= most
    assert logit_error(flat(found), flat(ann(images))) < 0.2
    assert_works_everywhere(net, images[:2], tmp_path / "net")


@pytest.mark.parametrize("recipe", ["calibrated", "paper"])
@pytest.mark.parametrize("every_step", [False, True])
@pytest.mark.filterwarnings("ignore:The converted network")
def test_binary_cross_entropy_trains(images, recipe, every_step):
    net = convert(model(ENDS["squeezed"][0]), images, DCTEncoder(16), recipe, progress=False)
    masks = (images[:, 0] > 0).float()
    losses = finetune(net, (images, masks), 6, lr=0.01, loss=F.binary_cross_entropy, every_step=every_step)
    assert losses[-1] < losses[0]
