"""Operations beyond plain ReLU chains, and the models that use them."""

import pytest
import torch
import torch.nn.functional as F
import torchvision
from helpers import assert_works_everywhere, flat, logit_error
from sklearn.datasets import load_digits
from torch import nn
from torchvision.models import mobilenetv3, regnet
from wirings import Model

from dct_encode import DCTEncoder, analysis, convert, evaluate, finetune
from dct_encode.conversion.tracing import trace
from dct_encode.network import graph
from dct_encode.network.readout import unpack
from dct_encode.neuron.signed import SignedIF


class More(Model):
    def __init__(self, wiring):
        super().__init__(wiring)
        self.up, self.volume = nn.ConvTranspose2d(6, 4, 3, 2, 1, 1, groups=2), nn.Conv3d(1, 2, 3)
        self.along, self.prelu, self.excite = nn.Linear(8, 6), nn.PReLU(6), nn.Conv2d(6, 6, 1)
        self.depth = torchvision.ops.StochasticDepth(0.5, "row")
        nn.init.uniform_(self.prelu.weight, -0.5, 0.5)
        self.eval()


AFTER_RELU = {
    "slices": lambda m, x: m.conv(x[:, :, 1::2, :-1])[:, 2, None, ..., 1:],
    "parts": lambda m, x: m.conv(torch.cat([x.chunk(4, 1)[1], *x.split([3, 3], dim=1)[::-1]], 1).narrow(1, 1, 6)),
    "unbind": lambda m, x: x.unbind(1)[2] - x.select(-1, 3).mean(1, keepdim=True),
    "padding": lambda m, x: m.conv(F.pad(F.pad(x, (1, 2, 0, 1), "reflect"), (1, -1), value=0.5)),
    "channel padding": lambda m, x: m.narrow(F.pad(nn.ReplicationPad2d(1)(x), (0, 0, 0, 0, 3, 3))),
    "permute": lambda m, x: m.conv(x.permute(0, 1, 3, 2).transpose(2, 3).movedim(2, 3)),
    "shuffles": lambda m, x: m.conv(F.pixel_shuffle(F.pixel_unshuffle(nn.ChannelShuffle(2)(x), 2), 2)),
    "sums": lambda m, x: (m.conv(x.detach()) - x).sum((2, 3)) - (-x).sum(2).sum(-1),
    "nearest": lambda m, x: m.conv(nn.Upsample(scale_factor=2)(x)),
    "bilinear": lambda m, x: m.conv(F.interpolate(x, (11, 5), mode="bilinear", align_corners=True)),
    "transposed": lambda m, x: (m.up(x) * 2 + 1).relu(),
    "volumes": lambda m, x: F.max_pool3d(F.avg_pool3d(m.volume(x[:, None]).relu(), 2), 2),
    "linear on places": lambda m, x: m.along(F.pad(m.along(x).relu(), (1, 1))),
    "stochastic depth": lambda m, x: m.depth(m.conv(x)) + x,
    "gate": lambda m, x: m.conv(x * m.excite(m.excite(x.mean((2, 3), True)).relu() * 9).sigmoid().expand_as(x)),
    "broadcast gate": lambda m, x: m.conv(F.hardsigmoid(m.excite(m.excite(x.mean((2, 3), True)).relu() * 9)) * x),
    "softmax": lambda m, x: m.head(x).softmax(1),
    "nested": lambda m, x: {"map": m.conv(x).sigmoid(), "more": (m.head(x).tanh(), [x.log_softmax(1), None])},
}
CURVES = [
    nn.LeakyReLU(0.2),
    nn.Tanh(),
    nn.Sigmoid(),
    nn.SiLU(),
    nn.GELU("tanh"),
    nn.Hardswish(),
    nn.ELU(),
    nn.Hardtanh(),
]
WIRINGS = {name: lambda m, x, rest=rest: rest(m, m.first(x).relu()) for name, rest in AFTER_RELU.items()}
WIRINGS |= {str(curve): lambda m, x, curve=curve: m.head(curve(m.first(x) * 3)) for curve in CURVES}
WIRINGS["PReLU"] = lambda m, x: m.head(m.prelu(m.first(x)))


@pytest.mark.parametrize("wiring", WIRINGS)
@torch.no_grad()
def test_an_operation_follows_the_ann_and_works_everywhere(wiring, tmp_path):
    ann, (seen, unseen) = More(WIRINGS[wiring]), torch.randn(2, 64, 3, 8, 8)
    net = convert(ann, seen, DCTEncoder(64, schedule="progressive"), progress=False)
    assert logit_error(flat(net(unseen)), flat(ann(unseen))) < 0.15
    assert type(net(unseen)) is type(ann(unseen))
    assert_works_everywhere(net, unseen[:2], tmp_path / "net")


def test_what_is_not_spikes_is_charged_as_multiplications(images):
    gated, smooth = (
        analysis.energy(convert(More(WIRINGS[name]), images, recipe="calibrated"), images)
        for name in ("broadcast gate", "bilinear")
    )
    assert gated.multiplications == gated.encoder_ops + 16 * (36 + 6 + 6 + 6 * 64 + 54 * 6 * 64)
    assert smooth.multiplications == smooth.encoder_ops + 16 * (4 + 54) * 6 * 55
    assert (
        analysis.energy(convert(More(WIRINGS["SiLU()"]), images, recipe="calibrated"), images).multiplications
        == gated.encoder_ops
    )


def test_the_papers_recipe_refuses_other_activations(images):
    with pytest.raises(ValueError, match=r"paper's recipe.*'prelu'"):
        convert(More(WIRINGS["PReLU"]), images, DCTEncoder(16), "paper")


class UNet(nn.Module):
    def __init__(self, channels=3):
        super().__init__()
        self.down, self.middle, self.joined = (
            nn.Sequential(nn.Conv2d(a, b, 3, padding=1), nn.BatchNorm2d(b), nn.ReLU())
            for a, b in ((channels, 8), (8, 16), (16, 8))
        )
        self.up, self.last = nn.ConvTranspose2d(16, 8, 2, 2), nn.Conv2d(8, 1, 1)

    def forward(self, x):
        skip = self.down(x)
        return self.last(self.joined(torch.cat([skip, self.up(self.middle(F.max_pool2d(skip, 2)))], 1))).sigmoid()


def lenet():
    return nn.Sequential(
        *(
            nn.Conv2d(3, 6, 5),
            nn.Tanh(),
            nn.AvgPool2d(2),
            nn.Conv2d(6, 16, 5),
            nn.Tanh(),
            nn.AvgPool2d(2),
            nn.Flatten(),
        ),
        *(nn.Linear(400, 120), nn.Tanh(), nn.Linear(120, 84), nn.Tanh(), nn.Linear(84, 10)),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "shufflenet_v2_x0_5",
        "mobilenet_v3_small",
        pytest.param("efficientnet_b0", marks=pytest.mark.long),
        "regnet_y_400mf",
        "googlenet",
    ],
)
@pytest.mark.filterwarnings("ignore")
@torch.no_grad()
def test_torchvisions_models_are_read_exactly_and_work_everywhere(name, tmp_path):
    options = {"init_weights": False} if name == "googlenet" else {}
    ann, x = torchvision.models.get_model(name, num_classes=10, **options), torch.randn(8, 3, 32, 32)
    for module in ann.modules():
        module.momentum = 1.0
    ann(x)
    ann.eval().double()
    nodes, readout, _ = trace(ann, x[:3].double())
    torch.testing.assert_close(unpack(readout, [graph.run(nodes, x[None].double())[0]], True), ann(x.double()))
    net = convert(ann.float(), x, DCTEncoder(4), progress=False)
    assert any(isinstance(layer, SignedIF) for layer in net.layers)
    assert_works_everywhere(net, x[:1], tmp_path / "net")


def small_mobilenet():
    block = mobilenetv3.InvertedResidualConfig
    blocks = [block(16, 3, 32, 16, True, "RE", 2, 1, 1), block(16, 3, 48, 16, True, "HS", 1, 1, 1)]
    return mobilenetv3.MobileNetV3(blocks, 64, 10, dropout=0)


def small_efficientnet():
    block = torchvision.models.efficientnet.MBConvConfig
    return torchvision.models.EfficientNet([block(1, 3, 2, 16, 16, 1), block(3, 3, 1, 16, 16, 2)], 0.1, num_classes=10)


SMALL = {
    "LeNet": lenet,
    "MobileNetV3": small_mobilenet,
    "EfficientNet": small_efficientnet,
    "RegNetY": lambda: regnet.RegNet(regnet.BlockParams([1, 2], [16, 32], [8, 8], [1, 1], [2, 2], 0.25), 10, 16),
    "ShuffleNetV2": lambda: torchvision.models.ShuffleNetV2([1, 2, 1], [16, 24, 48, 64, 128], 10),
    "U-Net": UNet,
}


@pytest.mark.long
@pytest.mark.parametrize("name", SMALL)
def test_briefly_trained_models_follow_their_anns(name):
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    x = F.interpolate(
        x.float().view(-1, 1, 8, 8) / 16, 32 if name in ("LeNet", "ShuffleNetV2") else 16, mode="bilinear"
    ).expand(-1, 3, -1, -1)
    ann, loss = SMALL[name](), F.binary_cross_entropy if name == "U-Net" else None
    y = (x[:, :1] > 0.4).float() if loss else y
    for module in ann.modules():
        module.momentum = 0.2
    batches = list(zip(x[200:].split(32), y[200:].split(32), strict=True))
    finetune(ann, batches, 3, lr=0.01, loss=loss, schedule="one-cycle", progress=False)
    net = convert(ann, x[200:], recipe="calibrated", samples=128, progress=False)
    phase_coded = convert(ann, x[200:], recipe="phase", progress=False)
    x, y = x[:200], y[:200]
    with torch.no_grad():
        assert logit_error(net(x), ann.eval()(x)) < 0.25
        assert logit_error(phase_coded(x), ann(x)) < 0.1
    if not loss:
        assert evaluate(net, (x, y)) >= evaluate(ann, (x, y)) - 0.03 > 0.6


def test_each_convolution_runs_a_bounded_number_of_times():
    class Dense(nn.Module):
        def __init__(self, depth):
            super().__init__()
            self.convs = nn.ModuleList(nn.Conv2d(3 + 2 * index, 2, 1) for index in range(depth))

        def forward(self, x):
            features = [x]
            for conv in self.convs:
                features.append(conv(torch.cat(features, 1).relu()))
            return torch.cat(features, 1).mean((2, 3))

    def calls(depth):
        seen = []
        with nn.modules.module.register_module_forward_hook(lambda layer, *call: seen.append(type(layer))):
            convert(Dense(depth), torch.randn(8, 3, 4, 4), DCTEncoder(4), progress=False)
        return seen.count(nn.Conv2d)

    assert calls(24) <= 4.5 * calls(6)
