import pytest
import torch
from accelerator_cases import assert_same_as_reference, assert_same_second_derivative, cases
from hypothesis import given
from hypothesis import strategies as st

from dct_encode import LIF
from dct_encode.backends import batched


@pytest.mark.parametrize("kind", ["lif", "signed", "phase"])
@given(data=st.data())
def test_it_equals_the_reference(kind, data):
    assert_same_as_reference(batched.run_steps, data.draw(cases(kind)))


def test_it_has_a_second_derivative():
    assert_same_second_derivative(batched.run_steps)


def test_its_spikes_may_be_changed_in_place():
    x = torch.empty(4, 2, 3, device="meta", requires_grad=True)
    LIF()(x).mul_(2).sum().backward()
    assert x.grad.shape == x.shape
