"""The library inside torch's tracers, transforms and autocast."""

import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from helpers import ROOT, python, small_ann
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

from dct_encode import LIF, DCTEncoder, analysis, balance_thresholds, convert, evaluate, finetune, models, spikegen


class Currents(nn.Module):
    def forward(self, x):
        return DCTEncoder(5, block_size=3).currents(x)


def under_fake_tensors(module, x):
    with FakeTensorMode() as mode:
        module(mode.from_tensor(x))


TRACERS = [
    lambda module, x: torch.export.export(module, (x,), strict=False),
    lambda module, x: make_fx(module, tracing_mode="fake")(x),
    under_fake_tensors,
    lambda module, x: torch.func.grad(lambda x: module(x).sum())(x),
    lambda module, x: torch.func.functionalize(module)(x),
]


@pytest.mark.parametrize(("width", "trace"), list(enumerate(TRACERS, 20)))
def test_a_tracer_leaves_nothing_in_the_cache(width, trace):
    x = torch.rand(2, 1, 7, width)
    trace(Currents(), x)
    assert spikegen(x, 5, block_size=3).equal(spikegen(x, 5, block_size=3, fused=False))
    trace(Currents(), x)


@pytest.mark.parametrize("checkpoint_steps", [None, 5])
def test_per_sample_gradients(net, images, checkpoint_steps):
    net.checkpoint_steps = checkpoint_steps
    weights, labels = dict(net.named_parameters()), torch.arange(4)

    def loss(weights, image, label):
        return F.cross_entropy(torch.func.functional_call(net, weights, image[None]), label[None])

    found = torch.func.vmap(torch.func.grad(loss), (None, 0, 0))(weights, images[:4], labels)
    for index in range(4):
        expected = torch.autograd.grad(loss(weights, images[index], labels[index]), list(weights.values()))
        torch.testing.assert_close([each[index] for each in found.values()], list(expected), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("encoder", [DCTEncoder(8), DCTEncoder.paper(16)])
def test_vmap_over_images_is_a_loop(images, encoder):
    assert torch.func.vmap(encoder)(images).equal(torch.stack([encoder(image) for image in images]))
    rows = images[0, 0]
    assert torch.func.vmap(lambda row: spikegen(row, 8), 1)(rows).equal(spikegen(rows.T, 8).movedim(1, 0))


@pytest.mark.parametrize("fused", [True, False])
def test_forward_mode_agrees_with_backward_mode(fused):
    x, lif = torch.rand(6, 3), LIF(0.7, fused=fused)
    expected = torch.autograd.functional.jacobian(lif, x)
    assert expected.any()
    torch.testing.assert_close(torch.func.jacfwd(lif)(x), expected)
    torch.testing.assert_close(torch.func.jacrev(lif)(x), expected)


def test_jvp_through_a_network(net, images):
    weights = dict(net.named_parameters())
    tangents = {name: torch.randn_like(value) for name, value in weights.items()}
    _, found = torch.func.jvp(
        lambda w, x: torch.func.functional_call(net, w, x).sum(), (weights, images), (tangents, images)
    )
    grads = torch.autograd.grad(net(images).sum(), list(weights.values()))
    torch.testing.assert_close(
        found, sum((a * b).sum() for a, b in zip(grads, tangents.values(), strict=True)), atol=1e-3, rtol=1e-3
    )


@pytest.mark.parametrize("context", [lambda: torch.autocast("cpu"), torch.inference_mode])
def test_conversion_ignores_the_callers_mode(images, context):
    ann = small_ann()
    expected = convert(ann, images)
    with context():
        found = convert(ann, images)
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), atol=0, rtol=0)
    found(images).sum().backward()
    with context():
        thresholds = balance_thresholds(found, images)
    assert thresholds == balance_thresholds(expected, images)


def test_finetuning_and_analysis_inside_autocast(net, images):
    batches = [(images, (images[:, 0].mean((1, 2)) > 0).long())]
    ratio = analysis.energy(net, images).ratio
    with torch.autocast("cpu"):
        assert analysis.energy(net, images).ratio == pytest.approx(ratio, 0.02)
        before = evaluate(net, batches)
        losses = finetune(net, batches, 60, lr=0.02)
        assert evaluate(net, batches) > max(before, 0.9)
    assert losses[-1] < losses[0] / 2


WITHOUT_PRIVATE_NAMES = """
import torch
names = "_TorchDispatchModeKey", "_get_dispatch_mode", "_len_torch_dispatch_stack", "_get_privateuse1_backend_name"
hidden = {name: vars(torch._C).pop(name) for name in (*names, "_are_functorch_transforms_active")}
import dct_encode
vars(torch._C).update(hidden)  # torch itself needs them.
torch.manual_seed(0)
images = torch.rand(2, 3, 32, 32)
print(dct_encode.dispatch.fastest(dct_encode.neuron.base.run_steps, images).__module__)
print(*dct_encode.models.pretrained("cifar10")(images).flatten().tolist())
"""


@pytest.mark.slow
def test_without_torchs_private_names_the_plain_code_runs():
    module, *logits = python("-c", WITHOUT_PRIVATE_NAMES).split()
    images = torch.rand(2, 3, 32, 32)
    assert module == "dct_encode.neuron.base"
    assert list(map(float, logits)) == pytest.approx(models.pretrained("cifar10")(images).flatten().tolist(), abs=0.2)


@torch.no_grad()
def test_a_warm_call_passes_through_at_most_33_files():
    net, images, files = models.pretrained("cifar10"), torch.rand(16, 3, 32, 32), set()
    net(images)
    sys.setprofile(lambda frame, *_: files.add(Path(frame.f_code.co_filename)))
    net(images)
    sys.setprofile(None)
    assert 10 < sum(ROOT / "dct_encode" in file.parents for file in files) <= 33
