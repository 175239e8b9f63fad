import pytest
import torch
from helpers import gradients, small_ann
from torch.optim.optimizer import register_optimizer_step_pre_hook

from dct_encode import DCTEncoder, convert, evaluate, finetune


def test_finetuning_learns_and_restores_the_mode(net, images):
    batches = [(images, (images[:, 0].mean((1, 2)) > 0).long())]
    before = evaluate(net, batches)
    losses = finetune(net, batches, 60, lr=0.02, checkpoint_steps=8)
    assert losses[-1] < losses[0] / 2
    assert evaluate(net, batches) > max(before, 0.9)
    assert (net.training, net.checkpoint_steps) == (False, None)


def test_the_papers_schedule(net, images):
    seen = []
    with register_optimizer_step_pre_hook(lambda optimizer, *_: seen.append(dict(optimizer.param_groups[0]))):
        finetune(net, [(images[:2], torch.tensor([0, 1]))], 11, schedule="paper")
    assert [group["lr"] for group in seen] == [1e-4] * 5 + [5e-5] * 5 + [2.5e-5]
    assert seen[0]["weight_decay"] == 5e-4


@pytest.mark.parametrize("recipe", ["calibrated", "paper"])
def test_checkpointing_keeps_the_gradients_and_stores_less(images, recipe):
    net = convert(small_ann(), images, DCTEncoder(32), recipe).train()
    results, stored = [], []
    for net.checkpoint_steps in (None, 5):
        torch.manual_seed(0)
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x, sizes=sizes: sizes.append(x.numel()) or x, lambda x: x):
            logits = net(images)
        results.append(gradients(logits, list(net.parameters())))
        stored.append(sum(sizes))
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-3)
    assert stored[1] < stored[0] / 3


def test_a_training_step_reads_no_value_off_another_device(net, images):
    net.train().to("meta")(images.to("meta")).sum().backward()
    assert all(parameter.grad.is_meta for parameter in net.parameters())


def test_evaluate_weighs_batches_by_size():
    batches = [(torch.eye(3), torch.arange(3)), (torch.eye(3)[:1], torch.tensor([2]))]
    assert evaluate(torch.nn.Identity(), batches) == 0.75


def test_bad_batches(net, images):
    with pytest.raises(ValueError, match="no labels"):
        evaluate(net, images)
    with pytest.raises(ValueError, match="no images"):
        evaluate(net, [])
    with pytest.raises(ValueError, match="only once"):
        finetune(net, iter([]), epochs=2)
    with pytest.raises(ValueError, match="batch axis"):
        net(images[0])
