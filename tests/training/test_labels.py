import pytest
import torch
import torch.nn.functional as F
from torch import nn

from dct_encode import analysis, convert, evaluate, finetune
from dct_encode.training.evaluation import class_indices

USES = [
    finetune,
    evaluate,
    analysis.accuracy_per_step,
    lambda net, batches: analysis.accuracy_per_frequency(net, batches, [1]),
]


def network(outputs):
    x = torch.rand(64, 4)
    return convert(nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, outputs)), x), x


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("outputs", "labels", "message"),
    [
        (1, torch.linspace(0, 0.9, 64), "one output.*loss="),
        (1, torch.arange(64) % 2, "one output"),
        (3, torch.linspace(0, 0.9, 64), "class indices from 0 to 2"),
        (3, torch.arange(64) % 4, "one is 3"),
        (3, torch.arange(64) % 2 - 1, "one is -1"),
        (3, torch.full((64,), torch.nan), "one is nan"),
        (3, F.one_hot(torch.arange(64) % 3), "argmax"),
    ],
)
def test_labels_that_are_not_classes(use, outputs, labels, message):
    net, x = network(outputs)
    with pytest.raises(ValueError, match=message):
        use(net, [(x, labels)])


def test_one_output_has_no_confidence_and_no_cross_entropy():
    net, x = network(1)
    with pytest.raises(ValueError, match="one output"):
        analysis.early_exit(net, x)
    with pytest.raises(ValueError, match="one output"):
        finetune(net, [(x, torch.zeros(64).long())], loss=nn.CrossEntropyLoss())


def test_nan_is_not_an_answer():
    with pytest.raises(ValueError, match="NaN"):
        evaluate(nn.Identity(), [(torch.full((2, 3), torch.nan), torch.zeros(2))])


@pytest.mark.parametrize("shape", [(64,), (64, 1)])
def test_regression(shape):
    net, x = network(1)
    y = x.mean(1).double().view(shape)
    assert finetune(net, (x, y), lr=0, loss=F.mse_loss)[0] == pytest.approx(F.mse_loss(net(x), y.view(64, 1)).item())
    assert finetune(net, (x, y), 80, lr=0.01, loss=F.mse_loss)[-1] < y.var() / 4


def test_a_single_logit_trains_with_its_own_loss():
    net, x = network(1)
    labels = (x[:, 0] > 0.5).long()
    finetune(net, (x, labels), 80, lr=0.02, loss=F.binary_cross_entropy_with_logits)
    assert ((net(x)[:, 0] > 0) == labels).float().mean() > 0.9


def test_labels_on_an_accelerator_are_not_read():
    assert class_indices(torch.zeros(5, 1, device="meta"), torch.zeros(5, 3, device="meta")).shape == (5,)
