"""A refusal gives the true reason, briefly, and a fix that works."""

import pytest
import torch
from helpers import logit_error
from PIL import Image
from torch import nn
from torchvision.transforms.functional import to_tensor

from dct_encode import DCTEncoder, convert


class TwoArguments(nn.Linear):
    def forward(self, x, extra):
        return super().forward(x + extra)


class OneList(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs[0] + inputs[2])


class Optional(nn.Linear):
    def forward(self, *inputs):
        return super().forward(inputs[0] + inputs[1])


@pytest.mark.parametrize("kind", [TwoArguments, OneList, Optional])
def test_several_inputs(kind):
    with pytest.raises(ValueError, match="must take one tensor"):
        convert(kind(4, 2), torch.rand(8, 4))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("stage", ["dynamic", "trained with fake quantisation"])
def test_quantised_models(stage):
    quantization = pytest.importorskip("torch.ao.quantization")
    ann = nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 2))
    if stage == "dynamic":
        ann = quantization.quantize_dynamic(ann)
    else:
        ann.qconfig = quantization.get_default_qat_qconfig()
        ann = quantization.prepare_qat(ann)
    with pytest.raises(ValueError, match=r"quantised.*float model"):
        convert(ann, torch.rand(8, 4), recipe="calibrated")


def test_instance_norm_with_running_statistics_converts(images):
    ann = nn.Sequential(nn.Conv2d(3, 4, 3), nn.InstanceNorm2d(4, affine=True, track_running_stats=True), nn.ReLU())
    ann(images)
    assert logit_error(convert(ann.eval(), images, DCTEncoder(64))(images), ann(images)) < 0.15
    with pytest.raises(ValueError, match='recipe="phase"'):
        convert(nn.Sequential(nn.Conv2d(3, 4, 3), nn.InstanceNorm2d(4)), images, recipe="calibrated")


def test_the_advice_for_a_pil_image_works(net):
    image = Image.new("RGB", (8, 8), "red")
    with pytest.raises(ValueError, match=r"net\.classify\(image\)"):
        net(image)
    assert net.classify(image) == [str(int(net(to_tensor(image)[None] * 2 - 1).argmax()))]


def test_many_layers_of_a_kind_are_counted():
    ann = nn.Sequential(*(layer for _ in range(60) for layer in (nn.Linear(4, 4), nn.LayerNorm(4))))
    with pytest.raises(ValueError, match=r"'1' \(LayerNorm\) and 59 more like it") as refusal:
        convert(ann, torch.rand(8, 4), recipe="calibrated")
    assert len(str(refusal.value)) < 250
