"""Properties that each back end's neurons must have. All run on CPU tensors here."""

import torch
from hypothesis import strategies as st

from dct_encode import LIF
from dct_encode.backends.cpu import library
from dct_encode.neuron import base
from dct_encode.neuron.phase import PhaseNeuron
from dct_encode.neuron.signed import SignedIF

LAYOUTS = {
    "contiguous": lambda x: x,
    "channels last": lambda x: x.movedim(min(2, x.ndim - 1), -1).contiguous().movedim(-1, min(2, x.ndim - 1)),
    "batch first": lambda x: x.transpose(0, 1).contiguous().transpose(0, 1),
    "with gaps": lambda x: torch.stack([x, x], -1)[..., 0],
    "one step repeated": lambda x: x[:1].expand_as(x),
}


@st.composite
def cases(draw, kind):
    """A layer, its currents, and whether to run it from a state."""
    torch.manual_seed(draw(st.integers(0, 999)))
    shape = draw(st.sampled_from([(1,), (4,), (3, 5), (1, 4, 1), (2, 3, 7, 15), (2, 2, 3, 2, 2)]))
    per_channel = len(shape) > 1 and draw(st.booleans())
    has_ties = draw(st.booleans())

    def values(*size):
        return torch.randint(1, 8, size) / 4 if has_ties else torch.rand(size) + 0.3

    threshold = values(shape[1]) if per_channel else values()
    if kind == "lif":
        learns = draw(st.booleans())
        options = {"delay": draw(st.booleans()), "reset": draw(st.sampled_from(["subtract", "zero"]))}
        leak = draw(st.sampled_from([1, 0.9, 0]))
        layer = LIF(threshold, leak, initial=0.25, learn_threshold=learns, learn_leak=learns, **options)
    elif kind == "signed":
        layer = SignedIF(threshold)
    else:
        axes = [side if draw(st.booleans()) else 1 for side in shape[1:]]
        layer = PhaseNeuron(2 * values(*axes), values(*axes) - 1, draw(st.integers(0, 3)), draw(st.integers(1, 6)))
    dtype = draw(st.sampled_from([torch.float32, torch.float32, torch.float16, torch.bfloat16]))
    x = (2 * values(draw(st.integers(1, 7)), *shape) - 1.25).to(dtype)
    return layer, LAYOUTS[draw(st.sampled_from(sorted(LAYOUTS)))](x), draw(st.booleans())


def run(run_steps, layer, x, resumes):
    """The spikes and the state, and the gradients of the currents and of the layer's parameters."""
    x = x.detach().requires_grad_()
    state, spikes = (), []
    for _ in range(1 + resumes):
        output, state = run_steps(layer.step, x, *base.prepare(layer, x[0].float(), state))
        spikes.append(output)
    spikes = torch.cat(spikes)
    weights = torch.randn(spikes.shape, generator=torch.Generator().manual_seed(1))
    score = (spikes * weights).sum() + state[0].sum()
    leaves = [x, *layer.parameters()]
    return [spikes, *state], torch.autograd.grad(score, leaves) if score.requires_grad else []


def assert_same_as_reference(run_steps, case, exact_gradient=False):
    (found, found_gradients), (expected, expected_gradients) = (
        run(each, *case) for each in (run_steps, base.run_steps)
    )
    torch.testing.assert_close(found, expected, atol=0, rtol=0)
    assert len(found_gradients) == len(expected_gradients)
    tolerance = max(2e-5, 4 * torch.finfo(case[1].dtype).eps)
    torch.testing.assert_close(found_gradients, expected_gradients, atol=tolerance, rtol=tolerance)
    if exact_gradient and found_gradients and case[1].dtype == torch.float32:
        assert found_gradients[0].equal(expected_gradients[0])


def assert_same_second_derivative(run_steps):
    layer, x, found = LIF(0.8, 0.9, initial=0.3, learn_threshold=True), torch.rand(4, 3, 5, requires_grad=True), []
    for each in (run_steps, base.run_steps):
        spikes, _ = each(layer.step, x, *base.prepare(layer, x[0], ()))
        first = torch.autograd.grad(spikes.sum(), [x, layer.threshold], create_graph=True)
        found.append([*first, *torch.autograd.grad(first[0].square().sum(), [x, layer.threshold])])
    assert found[0][2].any()
    torch.testing.assert_close(*found)


def words_of(function):
    """The name and any dtype of each argument of a C kernel, by its place in the job. A length follows a pointer."""
    words, word = {}, 2
    for name, dtype in library._kernel(function.__name__.rpartition("_")[0])[1].items():
        words[word] = name, dtype
        word += 2 if dtype else 1
    return words
