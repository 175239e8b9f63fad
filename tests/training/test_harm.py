"""Training that would harm a network does not happen in silence."""

import copy

import pytest
import torch
import torch.nn.functional as F
from helpers import small_ann
from torch import nn

from dct_encode import DCTEncoder, convert, finetune
from dct_encode.training.loop import DivergenceGuard

WHITENING = DCTEncoder(4, whiten=True)


@pytest.mark.parametrize("spoilt", ["target", "image"])
def test_nan_stops_training_before_its_step(images, net, spoilt):
    model = net if spoilt == "target" else small_ann()
    good = images, torch.rand(24, 4)
    bad = [each.clone() for each in good]
    bad[spoilt == "target"][3] = torch.nan
    expected = copy.deepcopy(model)
    torch.manual_seed(0)
    finetune(expected, [good], loss=F.mse_loss)
    torch.manual_seed(0)
    with pytest.raises(ValueError, match=r"batch 2 of epoch 1.*intact"):
        finetune(model, [good, bad, good], loss=F.mse_loss)
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), atol=0, rtol=0)


def test_on_a_device_the_epoch_is_taken_back():
    layer = nn.Linear(2, 2)
    before, guard = layer.weight.clone(), DivergenceGuard(layer)
    guard._each_step = False
    guard._remember()
    guard.before_step(torch.tensor(torch.nan), "")
    layer.weight.data.fill_(torch.nan)
    with pytest.raises(ValueError, match="taken back"):
        guard.after_epoch(1)
    assert layer.weight.equal(before)


def test_float16_is_refused(net, images):
    with pytest.raises(ValueError, match=r"net\.float\(\)"):
        finetune(net.half(), (images, torch.zeros(24)))
    assert all(each.isfinite().all() for each in net.parameters())


@pytest.mark.parametrize("dtype", [torch.int32, torch.int16, torch.uint8])
def test_any_integer_labels_suit_a_given_cross_entropy(images, dtype):
    for model, shape in ((small_ann(), (24,)), (nn.Conv2d(3, 4, 1), (24, 8, 8))):
        assert finetune(model, [(images, torch.ones(shape, dtype=dtype))], loss=F.cross_entropy)[0] > 0


@pytest.mark.filterwarnings("ignore:The converted network")
@pytest.mark.parametrize("encoder", [WHITENING, DCTEncoder(4, stride=2)], ids=["whitening", "another size"])
@pytest.mark.parametrize("knows", ["images", "ann_input"])
def test_a_teacher_gets_the_input_on_which_it_is_better(encoder, knows):
    images = torch.rand(300, 3, 8, 8)
    inputs = encoder.ann_input(images) if knows == "ann_input" else images
    teacher = nn.Sequential(nn.Flatten(), nn.Linear(inputs[0].numel(), 4))
    data = images, teacher(inputs).argmax(1)
    net = convert(nn.Sequential(nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(12, 4)), images, encoder)

    def loss(**options):
        torch.manual_seed(0)
        return finetune(net, data, lr=0, teacher=teacher, **options)

    assert loss() == loss(teacher_input=knows)
    if encoder is WHITENING:
        assert loss(teacher_input="images") != loss(teacher_input="ann_input")
