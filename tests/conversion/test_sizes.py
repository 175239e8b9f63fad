"""A network follows the input's size as its ANN does, or names the size that it was converted for."""

import math

import pytest
import torch
import torch.nn.functional as F
from helpers import assert_works_everywhere, flat, logit_error
from wirings import Model

from dct_encode import DCTEncoder, convert, load, save
from dct_encode.network.module import config_of, configure
from dct_encode.torch_utils.modules import tensors_in

pytestmark = pytest.mark.filterwarnings("ignore:The converted network")


def unet_padding(m, x, h):
    up = F.interpolate(m.conv(F.avg_pool2d(h, 2)).relu(), scale_factor=2)
    down, right = h.size(2) - up.size(2), h.size()[3] - up.size()[3]
    return m.narrow(torch.cat([h, F.pad(up, [right // 2, right - right // 2, down // 2, down - down // 2])], 1))


def detector(m, x, h):
    n, _, height, width = h.shape
    return m.conv(h).view(n, 2, -1, height, width).permute(0, 1, 3, 4, 2)


def centre_crop(m, x, h):
    top = (h.shape[2] - 4) // 2
    return m.conv(h[:, :, top : top + 4, : h.shape[3] // 2])


FOLLOWING = {
    "to the input's size": lambda m, x, h: F.interpolate(m.conv(F.avg_pool2d(h, 2)), size=x.shape[2:], mode="bilinear"),
    "to a cast size": lambda m, x, h: m.conv(F.interpolate(h, (int(h.size(2) * 1.5), int(h.size(3) * 1.5)))),
    "to a rounded size": lambda m, x, h: F.adaptive_avg_pool2d(m.conv(h), [math.ceil(s / 3) for s in x.shape[2:]]),
    "average of its width": lambda m, x, h: F.avg_pool2d(h, h.size(3)).flatten(1),
    "maximum of its size": lambda m, x, h: m.conv(F.max_pool2d(h, kernel_size=h.size()[2:])),
    "two outputs": lambda m, x, h: {"map": m.conv(h), "more": (h.mean((2, 3)), F.avg_pool2d(h, 2))},
    "detector": detector,
    "unet padding": unet_padding,
    "crop": centre_crop,
    "halves": lambda m, x, h: m.conv(h.chunk(2, dim=3)[1]).narrow(2, -3, 2),
    "thirds": lambda m, x, h: m.conv(h.tensor_split(3, 3)[0]),
    "tokens": lambda m, x, h: m.conv(h.flatten(2).transpose(1, 2).transpose(1, 2).reshape_as(h)),
    "new axes": lambda m, x, h: m.conv(h.unsqueeze(1).squeeze(1)).unflatten(1, (2, 3))[:, 1].sum(1).unsqueeze(-1),
    "expanded": lambda m, x, h: m.narrow(torch.cat([h, h.mean((2, 3), True).expand(-1, -1, *x.shape[2:])], 1)),
    "expanded as": lambda m, x, h: m.narrow(torch.cat([h, h.mean((2, 3), True).expand_as(h)], 1)),
    "divided by the area": lambda m, x, h: m.conv(h).sum((2, 3)) / (h.size(2) * h.size(3)),
    "divided by the channels": lambda m, x, h: m.conv(h) * h.size(1) ** 0.5,
}


def model(rest):
    return Model(lambda m, x: rest(m, x, m.first(x).relu()))


def converted(ann, size=(8, 8), **options):
    return convert(ann, torch.rand(32, 3, *size), DCTEncoder(48, schedule="progressive", **options), progress=False)


def smooth(*size):
    return F.interpolate(torch.rand(8, 3, 3, 3), size, mode="bilinear")


@pytest.mark.parametrize("name", FOLLOWING)
@torch.no_grad()
def test_other_sizes_follow_the_ann(name, tmp_path):
    ann = model(FOLLOWING[name])
    net = converted(ann, (8, 12) if name == "two outputs" else (8, 8))
    for size in ((12, 8), (19, 13), (8, 8)):
        x = smooth(*size)
        assert [each.shape for each in tensors_in(net(x))] == [each.shape for each in tensors_in(ann(x))]
        assert logit_error(flat(net(x)), flat(ann(x))) < 0.3
    net.encoder = net.encoder.replace(num_steps=6)  # For speed.
    configure(net, config_of(net)._replace(min_steps=1))
    assert_works_everywhere(net, smooth(19, 13)[:2], tmp_path / "net")


def test_sizes_that_never_change_leave_plain_layers():
    net = converted(model(lambda m, x, h: m.conv(h.mean((2, 3)).view(h.size(0), h.size(1), 1, 1)) / h.size(1)))
    assert {type(layer).__name__ for layer in net.layers} == {"Conv2d", "LIF", "Affine", "Mean", "Reshape"}


def test_a_size_read_from_the_input_does_not_stand_in_the_way_of_on_and_off_channels():
    ann = model(FOLLOWING["to the input's size"])
    x = smooth(12, 10)
    assert logit_error(converted(ann, on_off=True)(x), ann(x)) < 0.3


FIXED = {
    "a linear layer": lambda m, x, h: m.head(h),
    "a written size": lambda m, x, h: m.conv(h.view(-1, 6, 8, 8)),
    "a branch": lambda m, x, h: m.conv(h) if h.size(3) < 40 else -m.conv(h),
    "a count of values": lambda m, x, h: m.conv(h).sum((2, 3)) / h[0, 0].numel(),
    "a loop": lambda m, x, h: sum(m.conv(h)[:, :, row] for row in range(h.size(2))),
    "a logarithm": lambda m, x, h: F.avg_pool2d(m.conv(h), round(math.log2(h.size(2)))),
}


@pytest.mark.parametrize("name", FIXED)
def test_a_fixed_size_is_named(name, tmp_path):
    ann = model(FIXED[name])
    save(converted(ann), tmp_path / "net")
    net, x = load(tmp_path / "net"), smooth(8, 8)
    assert logit_error(net(x), ann(x)) < 0.3
    for call in (net, net.outputs):
        with pytest.raises(ValueError, match=r"made for input of shape \[3, 8, 8\].*\[3, 48, 48\]"):
            call(smooth(48, 48))


def test_a_branch_on_the_size_is_refused_only_where_it_is_taken():
    ann = model(FIXED["a branch"])
    net, x = converted(ann), smooth(24, 24)
    assert logit_error(net(x), ann(x)) < 0.3
    with pytest.raises(ValueError, match="tests its input's size"):
        net.step(torch.zeros(1, 3, 48, 48))
