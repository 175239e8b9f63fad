import pytest
import torch
import torch.nn.functional as F
from helpers import gradients, small_ann
from torch import nn
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.data import TensorDataset

from dct_encode import LIF, DCTEncoder, analysis, convert, finetune
from dct_encode.training.objective import Objective, Teacher


@pytest.fixture
def labels(images):
    return (images[:, 0].mean((1, 2)) > 0).long()


@pytest.mark.parametrize("checkpoint_steps", [None, 5])
def test_the_objective_is_its_formula(images, labels, checkpoint_steps):
    ann = nn.Sequential(
        nn.Conv2d(3, 16, 3), nn.ReLU(), nn.AvgPool2d(2), nn.Conv2d(16, 8, 2), nn.ReLU(), nn.Flatten(), nn.Linear(32, 4)
    )
    net = convert(ann, images)
    net.checkpoint_steps = checkpoint_steps
    found = Objective(net, None, True, 3.0, Teacher(ann, net, "images"))(images, labels)
    found_grads = gradients(found, list(net.parameters()))

    net.checkpoint_steps, rates = None, []
    for layer in net.layers:
        if isinstance(layer, LIF):
            layer.register_forward_hook(lambda *call: rates.append(call[2].mean()))
    running = (net.outputs(images).cumsum(0) / torch.arange(1, 17)[:, None, None]).flatten(0, 1)
    taught = (ann(images).detach() / 2).softmax(1).repeat(16, 1)
    divergence = (taught * (taught.log() - (running / 2).log_softmax(1))).sum(1).mean()
    expected = F.cross_entropy(running, labels.repeat(16)) / 2 + 4 * divergence / 2 + 3 * sum(rates) / 2
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(found_grads, gradients(expected, list(net.parameters())), atol=1e-5, rtol=1e-3)


def test_training_for_early_answers_and_few_spikes(images, labels):
    ann, batches, results = small_ann(), (images, labels), {}
    for name, options in {"plain": {}, "early": {"every_step": True}, "quiet": {"spike_penalty": 5}}.items():
        net = convert(ann, images, DCTEncoder(8))
        finetune(net, batches, 80, lr=0.02, schedule="one-cycle", **options)
        rates = analysis.energy(net, images).spike_rates
        results[name] = F.cross_entropy(net.outputs(images)[0], labels), rates["2"] + rates["5"]
    assert results["early"][0] < results["plain"][0]
    assert results["quiet"][1] < 0.7 * results["plain"][1]


def test_the_teacher_is_left_alone(net, images, labels):
    teacher = small_ann().train()
    before = teacher[1].running_mean.clone()
    finetune(net, (images, labels), teacher=teacher)
    assert teacher.training
    assert teacher[1].running_mean.equal(before)
    assert teacher[0].weight.grad is None


@pytest.mark.parametrize("form", [lambda x, y: list(zip(x.split(32), y.split(32), strict=True)), TensorDataset])
def test_one_cycle_moves_within_an_epoch(form):
    seen = []
    with register_optimizer_step_pre_hook(lambda optimizer, *_: seen.append(optimizer.param_groups[0]["lr"])):
        finetune(nn.Linear(1, 2), form(torch.rand(630, 1), torch.zeros(630)), 2, lr=1, schedule="one-cycle")
    assert seen == pytest.approx([0.5, *(left / 39 for left in range(39, 0, -1))])


def test_bad_arguments(net, images, labels):
    with pytest.raises(ValueError, match="number of batches"):
        finetune(net, iter([(images, labels)]), schedule="one-cycle")
    with pytest.raises(ValueError, match="spike_penalty"):
        finetune(net, (images, labels), spike_penalty=-1)
    with pytest.raises(ValueError, match="teacher gives"):
        finetune(net, (images, labels), teacher=nn.Flatten())
    with pytest.raises(TypeError, match="every_step"):
        finetune(small_ann(), (images, labels), every_step=True)
