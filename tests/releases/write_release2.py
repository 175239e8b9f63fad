"""Write `release2/`. Only release 0.2.0 may do so: install it, and run this."""

from pathlib import Path

import safetensors.torch
import surface
import torch
import torch.nn.functional as F
import write_release1
from torch import nn

import dct_encode
from dct_encode import LIF, DCTEncoder
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

FILES = Path(__file__).parent / "release2"


class NewKinds(nn.Module):
    """Converts to every type of layer that format version 2 adds."""

    def __init__(self):
        super().__init__()
        self.first, self.prelu = nn.Conv2d(3, 4, 2, 2), nn.PReLU(4)
        self.excite, self.shuffle = nn.Conv2d(4, 4, 1), nn.ChannelShuffle(2)
        self.plane, self.line = nn.ConvTranspose2d(6, 2, 1), nn.ConvTranspose1d(2, 2, 2)
        self.volume, self.up, self.along = nn.Conv3d(1, 1, 1), nn.ConvTranspose3d(1, 1, 1), nn.Linear(5, 3)

    def forward(self, x):
        x = self.prelu(self.first(x))
        means = x.mean((2, 3), True)
        x = x * self.excite(means).sigmoid() + means.expand_as(x)
        x = self.shuffle(F.pixel_unshuffle(F.pixel_shuffle(x, 2), 2)) - x.permute(0, 1, 3, 2)
        x = F.pad(F.pad(x, (1, 0, 0, 1), "reflect"), (0, 0, 0, 0, 1, 1))
        x = self.plane(F.interpolate(x, (4, 4), mode="bilinear")).relu()
        cube = self.up(self.volume(x[:, None]))
        pools = (
            F.avg_pool3d(cube, 2),
            F.max_pool3d(cube, 2),
            F.adaptive_avg_pool3d(cube, (1, 2, 2)),
            F.adaptive_max_pool3d(cube, (1, 2, 2)),
        )
        return {"pools": torch.cat(pools, 1), "more": (self.along(self.line(x.sum(3)))[:, 1:].softmax(2), None)}


def main():
    torch.manual_seed(0)
    calibration = torch.rand(256, 3, 8, 8) * 2 - 1
    images = calibration[:4].clone()
    encoders = {
        "whitened": DCTEncoder(4, whiten=True),
        "fitted": DCTEncoder(4, whiten=1.5, differentiable=True).calibrate(calibration),
        "channels": DCTEncoder(8).calibrate(calibration, per_channel=True),
    }
    networks = {
        name: dct_encode.convert(write_release1.plain(192), calibration, each) for name, each in encoders.items()
    }
    networks["whitened"].classes = ("one", "two", "three")
    networks["zero"] = dct_encode.convert(write_release1.plain(192), calibration, reset="zero")
    networks["kinds"] = dct_encode.convert(NewKinds().eval(), calibration)
    outputs = write_release1.write_networks(FILES, networks, images)

    pickled = {
        "network": networks["kinds"],
        "own": nn.Sequential(encoders["fitted"], nn.Flatten(2), nn.Linear(192, 3), LIF(0.3, reset="zero")),
    }
    for name, adapter, options in (("snntorch", dct_snn, {"init_hidden": True}), ("spikingjelly", dct_sj, {})):
        pickled[name] = adapter.from_network(networks["kinds"])
        neurons = adapter.lif(0.2, reset="zero", **options)
        native = adapter.to_native(networks["whitened"])
        pickled[f"{name}_layers"] = nn.Sequential(adapter.DCTEncoder(4, whiten=True), neurons, native)
    outputs |= write_release1.write_pickles(FILES, pickled, images)
    torch.save(dct_encode.analysis.energy(networks["whitened"], images), FILES / "report.pickle")

    expected = {"images": images} | {name: surface.joined(output) for name, output in outputs.items()}
    expected |= {f"whitened{steps}": dct_encode.spikegen(images, steps, whiten=True).char() for steps in (1, 2, 4)}
    safetensors.torch.save_file(expected, FILES / "expected.safetensors")
    surface.write(FILES)


if __name__ == "__main__":
    main()
