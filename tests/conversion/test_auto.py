"""The recipe that `convert` picks, and what it says where none would do."""

import pytest
import torch
import torchvision
from helpers import logit_error
from torch import nn

from dct_encode import QCFS, DCTEncoder, convert, export, quantize
from dct_encode.network.module import is_phase_coded

pytestmark = pytest.mark.filterwarnings("ignore:The converted network", "ignore:Layer")


def chain(depth, activation=nn.ReLU):
    return nn.Sequential(*(part for _ in range(depth) for part in (nn.Linear(8, 8), activation())), nn.Linear(8, 3))


@pytest.mark.parametrize(
    ("ann", "options", "phase_coded"),
    [
        (chain(12), {}, False),
        (chain(1).append(nn.Sigmoid()), {}, False),
        (chain(13, QCFS), {}, False),
        (chain(13), {}, True),
        (chain(1, nn.GELU), {}, True),
        (chain(1, lambda: nn.LayerNorm(8)), {}, True),
        (chain(1), {"tolerance": 0.1}, True),
        (chain(1, nn.GELU), {"encoder": DCTEncoder(4)}, False),
        (chain(1, nn.GELU), {"anytime": True}, False),
        (chain(1, nn.GELU), {"signed": False}, False),
        (chain(1, nn.GELU), {"reset": "zero"}, False),
    ],
)
def test_the_default_recipe(ann, options, phase_coded):
    assert is_phase_coded(convert(ann, torch.randn(16, 8), **options)) == phase_coded


CAUSAL = nn.Transformer.generate_square_subsequent_mask(3)


class Masked(nn.Module):
    def __init__(self, mask, pads):
        super().__init__()
        self.layer, self.last, self.pads = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), nn.Linear(8, 3), pads
        self.register_buffer("mask", mask)

    def forward(self, x):
        padding = (torch.arange(3) > 1).expand(len(x), 3) if self.pads else None
        return self.last(self.layer(x, self.mask, padding)).flatten(1)


@pytest.mark.parametrize(("mask", "pads"), [(CAUSAL, False), (CAUSAL < 0, False), (CAUSAL < 0, True), (None, True)])
def test_attention_with_masks(mask, pads):
    ann, (seen, unseen) = Masked(mask, pads).eval(), torch.randn(2, 40, 3, 8)
    assert logit_error(convert(ann, seen)(unseen), ann(unseen)) < 0.1


def test_swin_is_told_of_its_windows():
    swin = torchvision.models.SwinTransformer([4, 4], 8, [2], [2], [4, 4], num_classes=3)
    with pytest.raises(ValueError, match=r"(?s)Swin does with its windows.*ViT.*roll.*torch\.cat"):
        convert(swin, torch.rand(4, 3, 32, 32))


def test_a_detector_is_told_which_part_converts():
    detector = torchvision.models.detection.ssdlite320_mobilenet_v3_large(weights_backbone=None, num_classes=2)
    with pytest.raises(ValueError, match=r"picks boxes.*model\.head"):
        convert(detector, torch.rand(2, 3, 32, 32))


def test_nir_names_a_padding_mode(images):
    ann = nn.Sequential(nn.Conv2d(3, 2, 3, padding=1, padding_mode="reflect"), nn.ReLU())
    with pytest.raises(ValueError, match=r'padding_mode="reflect".*padding_mode="zeros"'):
        export.to_nir(convert(ann, images, reset="zero"), images)


def test_quantize_names_what_has_no_integer_form_and_what_is_not_finite():
    x = torch.randn(16, 8)
    with pytest.raises(ValueError, match=r"hardswish.*no integer form.*Keep the float network"):
        quantize(convert(chain(1, nn.Hardswish), x), x)
    net = convert(chain(1), x, recipe="phase")
    net.named_layers()["2"].weight.data[0, 0] = torch.nan
    with pytest.raises(ValueError, match="weight' holds NaN"):
        quantize(net, x)
