import pytest
import torch
from helpers import logit_error, small_ann
from torch import nn
from torch.nn.utils import prune

from dct_encode import DCTEncoder, convert
from dct_encode.conversion.fitting import _solve_masked


def weights(net):
    return [layer.weight for layer in net.modules() if isinstance(layer, nn.Conv2d | nn.Linear)]


@pytest.mark.parametrize("recipe", ["calibrated", "paper"])
@pytest.mark.parametrize("how", ["masked", "made permanent", "whole channels"])
def test_pruned_weights_stay_zero(how, recipe):
    ann, (x, unseen) = small_ann(), torch.randn(2, 200, 3, 8, 8)
    for layer in (ann[0], ann[4], ann[9]):
        if how == "whole channels":
            prune.ln_structured(layer, "weight", 0.3, 2, 0)
        else:
            prune.l1_unstructured(layer, "weight", 0.8)
        if how == "made permanent":
            prune.remove(layer, "weight")
    net = convert(ann, x, DCTEncoder(32, schedule="progressive"), recipe)
    assert all((ours == 0).equal(theirs == 0) for ours, theirs in zip(weights(net), weights(ann), strict=True))
    if recipe == "calibrated":
        assert logit_error(net(unseen), ann(unseen)) < 0.3


def test_each_output_is_fitted_on_the_inputs_it_keeps():
    rates, right, free = torch.randn(99, 12), torch.randn(12, 5), torch.rand(12, 5) < torch.linspace(0, 1, 5)
    matrix = rates.T @ rates
    for found, wanted, kept in zip(_solve_masked(matrix, right, free).T, right.T, free.T, strict=True):
        torch.testing.assert_close(
            found[kept], torch.linalg.solve(matrix[kept][:, kept], wanted[kept]), atol=1e-5, rtol=1e-3
        )
        assert not found[~kept].any()
