"""Write `release5/`. Only release 0.5.0 may do so: install it, and run this."""

from pathlib import Path

import safetensors.torch
import snntorch as snn
import surface
import torch
import write_release1
import write_release4
from spikingjelly.activation_based import layer, neuron
from torch import nn
from write_release2_adapters import write_adapters

import dct_encode
from dct_encode import DirectEncoder, FrameEncoder, SoundEncoder, StreamEncoder
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

FILES = Path(__file__).parent / "release5"


class NormThroughTime(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Linear(192, 6)
        self.norms = nn.ModuleList(nn.BatchNorm1d(6) for _ in range(4))
        self.lif = snn.RSynaptic(0.8, 0.9, linear_features=6, threshold=0.3, learn_beta=True, init_hidden=True)
        self.dropout = nn.Dropout(0.1)
        self.last = nn.Linear(6, 3)

    def forward(self, x):
        outputs = [self.last(self.dropout(self.lif(norm(self.first(x.flatten(1)))))) for norm in self.norms]
        return torch.stack(outputs)


def networks(images):
    analog = dct_snn.from_native(NormThroughTime(), DirectEncoder(4), images)
    filtered = layer.SynapseFilter(2.0), layer.Flatten(), layer.Linear(64, 3)
    frames = nn.Sequential(neuron.ParametricLIFNode(v_threshold=0.1, v_reset=None), *filtered)
    return {
        "analog": analog,
        "analog_integer": dct_encode.quantize(analog, images),
        "frames": dct_sj.from_native(frames, FrameEncoder(), images),
        "fitted": write_release4.fitted(FILES / "run"),
    }


def stream_networks(recordings):
    nets = {}
    for name, encoder in (("sensor", StreamEncoder()), ("sound", SoundEncoder(1000))):
        features = encoder.calibrate(recordings)(recordings).shape[2]
        own = nn.Sequential(nn.Linear(features, 6), snn.Alpha(0.9, 0.8, 0.2, init_hidden=True), nn.Linear(6, 3))
        nets[name] = dct_snn.from_native(own, encoder, recordings)
    return nets


def write(folder, nets, images):
    outputs = write_release1.write_networks(folder, nets, images)
    outputs |= write_release1.write_pickles(folder, {f"{name}_network": net for name, net in nets.items()}, images)
    expected = {"images": images} | {name: surface.joined(output) for name, output in outputs.items()}
    safetensors.torch.save_file(expected, folder / "expected.safetensors")


def main():
    torch.manual_seed(0)
    (FILES / "streams").mkdir(parents=True, exist_ok=True)
    calibration = torch.rand(256, 3, 8, 8) * 2 - 1
    nets = networks(calibration)
    write(FILES, nets, calibration[:4].clone())
    write_adapters(FILES, {name: nets[name] for name in ("analog", "analog_integer")})
    recordings = torch.randn(4, 2, 400)
    write(FILES / "streams", stream_networks(recordings), recordings)
    surface.write(FILES)


if __name__ == "__main__":
    main()
