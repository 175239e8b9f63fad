"""Training that would harm a network does not happen in silence."""

import copy

import pytest
import torch
import torch.nn.functional as F
from helpers import small_ann
from torch import nn

from dct_encode import DCTEncoder, convert, finetune, load, save
from dct_encode.training.divergence import DivergenceGuard

WHITENING = DCTEncoder(4, whiten=True)


def seen_by(teacher, net, images, given=None, **options):
    seen = []
    with teacher.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
        finetune(net, (images, torch.zeros(len(images))), teacher=given or teacher, **options)
    return "images" if seen[0].equal(images) else "ann_input" if seen[0].equal(WHITENING.ann_input(images)) else None


@pytest.mark.filterwarnings("ignore")
def test_a_teacher_sees_what_it_was_trained_on(images, tmp_path):
    ann, other = small_ann(), small_ann()
    save(convert(ann, images, WHITENING), tmp_path / "net")
    net = load(tmp_path / "net")
    assert seen_by(ann, net, images) == seen_by(copy.deepcopy(ann), net, images) == "ann_input"
    assert seen_by(ann, net, images, teacher_input="images") == seen_by(other, net, images) == "images"
    assert seen_by(other, net, images, teacher_input="ann_input") == "ann_input"
    assert seen_by(ann, net, images, given=lambda x: ann(WHITENING.ann_input(x))) == "ann_input"


def test_another_teacher_that_wants_the_encoders_input_is_noticed(images):
    teacher = nn.Sequential(nn.Flatten(), nn.Linear(192, 4))
    labels = teacher(WHITENING.ann_input(images)).argmax(1)
    with pytest.warns(UserWarning, match="teacher_input"):
        finetune(convert(small_ann(), images, WHITENING), (images, labels), teacher=teacher)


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
