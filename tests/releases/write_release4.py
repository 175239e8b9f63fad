"""Write `release4/`. Only release 0.4.0 may do so: install it, and run this."""

from pathlib import Path

import safetensors.torch
import snntorch as snn
import surface
import torch
import write_release1
import write_release3
from torch import nn
from write_release2_adapters import write_adapters

import dct_encode
from dct_encode import QCFS, DCTEncoder
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

FILES = Path(__file__).parent / "release4"


def fitted(folder):
    """Data and first weights come from integers, which are the same on every machine."""
    pixels = (torch.arange(64 * 192).square() % 251).byte().view(64, 3, 8, 8)
    own = nn.Sequential(nn.Conv2d(3, 4, 2, 2), QCFS(), nn.Flatten(), nn.Linear(64, 3))
    for each in own.parameters():
        each.detach().copy_((torch.arange(each.numel()).square() % 17 - 8).view(each.shape) / 32)
    return dct_encode.fit((pixels, torch.arange(64) % 3), 2, 4, model=own, device="cpu", checkpoints=folder)


def networks(calibration):
    leaky = snn.Leaky(torch.rand(4, 1, 1), 0.3, init_hidden=True, reset_delay=False)
    own = nn.Sequential(nn.Conv2d(3, 4, 3), nn.MaxPool2d(2), leaky, nn.Flatten(), nn.Linear(36, 3))
    own.append(dct_snn.Accumulator())
    imported = dct_snn.from_native(own, DCTEncoder(6, whiten="auto"), calibration)
    nets = write_release3.networks(calibration)
    return {
        **{name: nets[name] for name in ("attention", "integer_signed")},
        "fitted": fitted(FILES / "run"),
        "progressive": dct_encode.convert(write_release1.plain(192), calibration),
        "imported": imported,
        "packed": dct_encode.quantize(imported, calibration, bits=3),
    }


def main():
    torch.manual_seed(0)
    calibration = torch.rand(256, 3, 8, 8) * 2 - 1
    images = calibration[:4].clone()
    FILES.mkdir(exist_ok=True)
    nets = networks(calibration)
    outputs = write_release1.write_networks(FILES, nets, images)
    write_adapters(FILES, {name: nets[name] for name in ("imported", "packed")})

    pickled = {f"{name}_network": net for name, net in nets.items()}
    for name, adapter in (("snntorch", dct_snn), ("spikingjelly", dct_sj)):
        pickled[f"{name}_layers"] = nn.Sequential(adapter.DCTEncoder(16), adapter.to_native(nets["progressive"]))
    outputs |= write_release1.write_pickles(FILES, pickled, images)

    expected = {"images": images} | {name: surface.joined(output) for name, output in outputs.items()}
    expected["spikegen25"] = dct_encode.spikegen(images, 25).char()
    safetensors.torch.save_file(expected, FILES / "expected.safetensors")
    surface.write(FILES)


if __name__ == "__main__":
    main()
