"""Write `release3/`. Only release 0.3.0 may do so: install it, and run this."""

from pathlib import Path

import safetensors.torch
import surface
import torch
import torch.nn.functional as F
import write_release1
from torch import nn
from write_release2_adapters import write_adapters

import dct_encode
from dct_encode import QCFS, DCTEncoder
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

FILES = Path(__file__).parent / "release3"


class Fields(dict):
    """A dict with attributes, as Hugging Face's models return."""

    def __init__(self, **fields):
        super().__init__(fields)
        vars(self).update(fields)


class Attention(nn.Module):
    """Converts to the layers of phase coding."""

    def __init__(self):
        super().__init__()
        self.patches = nn.Conv2d(3, 4, 4, 4)
        self.position = nn.Parameter(torch.randn(1, 4, 4))
        self.norm = nn.LayerNorm(4)
        self.query = nn.Linear(4, 4)
        self.last = nn.Linear(4, 3)

    def forward(self, x):
        x = self.norm(self.patches(x).flatten(2).transpose(1, 2) + self.position)
        weights = (self.query(x) @ x.transpose(1, 2) / 2).softmax(-1)
        return Fields(logits=self.last(F.relu6(weights @ x).mean(1)))


class AnySize(nn.Module):
    """Converts to layers whose options follow the size of the image."""

    def __init__(self):
        super().__init__()
        self.first = nn.Conv2d(3, 4, 3, padding=1)
        self.last = nn.Conv2d(4, 2, 1)

    def forward(self, x):
        hidden = self.first(x).relu()
        coarse = F.interpolate(F.avg_pool2d(hidden, 2), x.shape[2:])
        return self.last(coarse * 4 / x.shape[3] + hidden)


class EveryConvolution(nn.Module):
    """Quantises to every type of integer weights."""

    def __init__(self):
        super().__init__()
        self.planes = _with_relus(nn.Conv2d(3, 4, 2, 2), nn.ConvTranspose2d(4, 4, 1))
        self.volumes = _with_relus(nn.Conv3d(4, 2, 1), nn.ConvTranspose3d(2, 2, 1))
        self.lines = _with_relus(nn.Conv1d(2, 2, 1), nn.ConvTranspose1d(2, 2, 2))
        self.last = nn.Linear(10, 3)

    def forward(self, x):
        x = F.avg_pool2d(self.planes(x), 2)
        x = self.volumes(x[..., None])
        return self.last(self.lines(x.flatten(2)).flatten(1))


def _with_relus(*layers):
    for layer in layers:  # Under the default initialisation, layers this narrow fall silent or lose the image.
        nn.init.orthogonal_(layer.weight, 1.5)
        nn.init.constant_(layer.bias, 0.3)
    return nn.Sequential(*(part for layer in layers for part in (layer, nn.ReLU())))


def networks(calibration):
    def quantized(ann, **options):
        return dct_encode.quantize(dct_encode.convert(ann, calibration, **options), calibration)

    labels = calibration.mean((2, 3)).argmax(1)
    own = nn.Sequential(nn.Conv2d(3, 4, 2, 2), nn.BatchNorm2d(4), QCFS(), nn.Flatten(), nn.Linear(64, 3))
    return {
        "auto": dct_encode.convert(write_release1.plain(192), calibration, DCTEncoder(4, whiten="auto", layout="CHW")),
        "fitted": dct_encode.fit([(calibration, labels)], num_steps=2, epochs=2, model=own),
        "attention": dct_encode.convert(Attention().eval(), calibration, recipe="phase"),
        "sizes": dct_encode.convert(AnySize().eval(), calibration),
        "integer": quantized(EveryConvolution().eval()),
        "integer_signed": quantized(write_release1.plain(192), signed=True),
        "integer_phase": quantized(write_release1.plain(192), recipe="phase"),
    }


def main():
    torch.manual_seed(0)
    calibration = torch.rand(256, 3, 8, 8) * 2 - 1
    images = calibration[:4].clone()
    FILES.mkdir(exist_ok=True)
    nets = networks(calibration)
    outputs = write_release1.write_networks(FILES, nets, images)
    write_adapters(FILES, {name: nets[name] for name in ("fitted", "attention", "integer")})
    torch.save(dct_encode.analysis.energy(nets["attention"], images), FILES / "report.pickle")

    pickled = {f"{name}_network": net for name, net in nets.items()}
    pickled["own"] = nn.Sequential(nn.Flatten(), nn.Linear(192, 3), QCFS(learn_threshold=True)).eval()
    for name, adapter, options in (("snntorch", dct_snn, {"init_hidden": True}), ("spikingjelly", dct_sj, {})):
        encoder = adapter.DCTEncoder(4, whiten="auto")
        neurons = adapter.lif(0.2, **options)
        pickled[f"{name}_layers"] = nn.Sequential(encoder, neurons, adapter.to_native(nets["auto"]))
    outputs |= write_release1.write_pickles(FILES, pickled, images)

    expected = {"images": images} | {name: surface.joined(output) for name, output in outputs.items()}
    expected |= {f"auto{steps}": dct_encode.spikegen(images, steps, whiten="auto").char() for steps in (1, 2, 4)}
    expected["phase8"] = dct_encode.spikegen(images, 8, schedule="phase").char()
    safetensors.torch.save_file(expected, FILES / "expected.safetensors")
    surface.write(FILES)


if __name__ == "__main__":
    main()
