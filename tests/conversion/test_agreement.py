import warnings

import pytest
import torch
from torch import nn

from dct_encode import DCTEncoder, convert, finetune
from dct_encode.conversion.agreement import hold_out


def trained(x, outputs=3):
    ann = nn.Sequential(nn.BatchNorm1d(x.shape[1]), nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, outputs))
    target = (x - x.mean(0)) / x.std(0)
    labels, loss = (target[:, :3].argmax(1), None) if outputs > 1 else (target[:, 0], nn.functional.mse_loss)
    finetune(ann, (x, labels), 60, lr=0.01, loss=loss, progress=False)
    return ann


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_faithful_conversion_is_silent_and_a_coarse_one_is_not(outputs):
    x = torch.randn(700, 8)
    ann = trained(x, outputs)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        convert(ann, x)
    with pytest.warns(UserWarning, match=r"\d+%.* 128 samples.*more steps") as caught:
        convert(ann, x, DCTEncoder(1))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("count", "samples", "fitted"), [(8, 512, 8), (50, 512, 40), (640, 512, 512), (138, 10, 10)])
def test_held_out_samples_are_not_fitted(count, samples, fitted):
    fit, held = hold_out(torch.arange(count), samples, always=True)
    assert len(fit) == fitted
    assert sorted([*fit.tolist(), *held.tolist()]) == list(range(count))


class TwoOutputs(nn.Module):
    """The second output is a small difference of large activations, which spikes round away."""

    def __init__(self):
        super().__init__()
        self.first, self.hidden = nn.Linear(8, 3), nn.Linear(8, 1)

    def forward(self, x):
        return self.first(x), (self.hidden(x) + 20 * x[:, :1]).relu() - (20 * x[:, :1]).relu()


def test_every_output_is_checked():
    with pytest.warns(UserWarning, match="output number 2 differs"):
        convert(TwoOutputs(), torch.randn(200, 8))


@pytest.mark.parametrize("labelled", [False, True])
def test_three_columns_are_not_taken_for_classes(labelled):
    x = torch.randn(400, 8)
    ann = nn.Linear(8, 3)
    ann.bias.data = torch.tensor([50.0, 0, -50])  # So the largest column never changes.
    with pytest.warns(UserWarning, match="differs from the ANN by [2-6].%"):
        convert(ann, [(x, ann(x).detach())] if labelled else x, DCTEncoder(3, layout="C"))


@pytest.mark.parametrize("x", [torch.zeros(30, 8), torch.ones(1, 8), torch.arange(8.0).expand(30, 8)])
def test_calibration_images_that_say_nothing(x):
    with pytest.raises(ValueError, match="blank or all the same"):
        convert(nn.Linear(8, 3), x)


@pytest.fixture(scope="module", params=["batch norm", "no norm"])
def anns(request, photos):
    """Patches in four classes of brightness, and an ANN for them as they are and one for them whitened."""
    torch.manual_seed(0)
    x = photos[:, :1].unfold(2, 8, 8).unfold(3, 8, 8).reshape(-1, 1, 8, 8)
    x, encoder, trained_on = x[torch.randperm(len(x))], DCTEncoder(8, whiten=True), {}
    y = (4 * x.mean((1, 2, 3))).long()
    for name, inputs in (("plain", x), ("whitened", encoder.ann_input(x))):
        norm = nn.BatchNorm2d(8) if request.param == "batch norm" else nn.Identity()
        trained_on[name] = nn.Sequential(nn.Conv2d(1, 8, 3), norm, nn.ReLU(), nn.Flatten(), nn.Linear(288, 4))
        finetune(trained_on[name], list(zip(inputs.split(64), y.split(64), strict=True)), 4, lr=0.01, progress=False)
    return x[:200], y[:200], encoder, trained_on


@pytest.mark.parametrize("form", [lambda y: y, torch.Tensor.numpy, torch.Tensor.tolist, lambda y: None])
def test_an_ann_for_plain_images_is_noticed_with_any_labels_or_none(anns, form):
    x, y, encoder, trained_on = anns
    with pytest.raises(ValueError, match=r"trained on encoder\.ann_input"):
        convert(trained_on["plain"], [(x, form(y))], encoder)
    convert(trained_on["whitened"], [(x, form(y))], encoder)
