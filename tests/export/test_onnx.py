import io

import pytest
import torch
from helpers import small_ann
from torch import nn
from wirings import BLOCKS, WIRINGS, Model, Tokens

from dct_encode import DCTEncoder, convert, quantize


def through_onnx(net, images, dynamo):
    import onnxruntime

    if dynamo:
        model = torch.onnx.export(
            net, (images,), dynamic_shapes=[{0: "batch"}], verbose=False
        ).model_proto.SerializeToString()
    else:
        torch.onnx.export(
            net, (images,), file := io.BytesIO(), input_names=["x"], dynamic_axes={"x": {0: "n"}}, dynamo=False
        )
        model = file.getvalue()
    session = onnxruntime.InferenceSession(model)
    return lambda x: torch.from_numpy(session.run(None, {session.get_inputs()[0].name: x.numpy()})[0])


CASES = {
    "default": lambda x: convert(small_ann(), x, DCTEncoder(5)),
    "whitened, signed": lambda x: convert(Model(WIRINGS["residual"]), x, DCTEncoder(3, whiten=True), signed=True),
    "adaptive": lambda x: convert(small_ann(), x, DCTEncoder(2, whiten="auto")),
    "divisor": lambda x: convert(
        nn.Sequential(nn.Conv2d(3, 2, 1), nn.AvgPool2d(3, 2, 1, ceil_mode=True, divisor_override=2), nn.Flatten()),
        x,
        DCTEncoder(2),
    ),
    "phase": lambda x: convert(Model(WIRINGS["residual"]), x, recipe="phase"),
    "attention": lambda x: convert(Tokens(BLOCKS["fused attention"]).eval(), x, recipe="phase"),
    "paper": lambda x: convert(Model(WIRINGS["size"]), x, DCTEncoder.paper(4, stride=4), "paper", percentile=90),
}
QUANTISED = {
    "quantised": lambda x: quantize(convert(small_ann(), x, DCTEncoder(3)), x),
    "quantised, phase": lambda x: quantize(convert(small_ann(), x, recipe="phase"), x),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dynamo", [pytest.param(True, marks=pytest.mark.long), False])
@pytest.mark.parametrize("case", CASES | QUANTISED)
def test_onnxruntime_gives_the_same_answers_for_any_batch(images, case, dynamo):
    net = (CASES | QUANTISED)[case](images)
    exported = through_onnx(net, images[:3], dynamo)
    for count in (1, 20):
        x = torch.rand(count, 3, 8, 8) * 2 - 1
        assert ((exported(x) - net(x)).abs().amax(1) < 1e-4).float().mean() >= 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_thresholds_from_each_batch_are_refused(images):
    with pytest.raises(Exception, match="calibrate"):
        through_onnx(DCTEncoder.paper(4), images, dynamo=False)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_jit_trace_with_gradients_on(images, case):
    net = CASES[case](images)
    traced = torch.jit.trace(net, images[:3])
    torch.testing.assert_close(traced(images[3:9]), net(images[3:9]))
    if case not in ("phase", "attention"):  # Phase-coded spikes have no gradient.
        traced(images[:3]).sum().backward()
        assert net.layers[0].weight.grad.any()


class Norms(nn.Module):
    """Their epsilons are all that keeps a flat image from 0 / 0."""

    def __init__(self):
        super().__init__()
        self.norm, self.last = nn.RMSNorm(192, eps=1e-9), nn.Linear(192, 4)

    def forward(self, x):
        x = self.norm(x.flatten(1))
        return self.last(x / (x.square().mean(1, keepdim=True) + 1e-12).sqrt())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("channels", [1, 3])
def test_grey_flat_and_black_images_keep_their_spikes(photos, channels):
    encoder, some = DCTEncoder(4, whiten="auto"), photos[::8, :channels]
    x = torch.cat([some, some**12, some[:, :1].expand_as(some), torch.full_like(some[:1], 0.3), 0 * some[:1]])
    differing = through_onnx(encoder.eval(), x[:3], dynamo=True)(x) != encoder(x)
    assert differing.float().mean((0, 2, 3, 4)).max() < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_norms_tiny_epsilon_is_kept(images):
    net, x = convert(Norms(), images), torch.cat([images[:1], 0 * images[:1]])
    torch.testing.assert_close(through_onnx(net, images[:3], dynamo=True)(x), net(x), atol=0.02, rtol=0)


@pytest.mark.slow
@pytest.mark.newest_frameworks
def test_a_phase_coded_step_is_few_operations_to_export(images):
    net = convert(small_ann(), images, recipe="phase", progress=False)
    steps = sum(layer.length for layer in net.layers if hasattr(layer, "centre")) + net.encoder.num_steps
    assert len(torch.export.export(net, (images,), strict=False).graph.nodes) < 20 * steps
