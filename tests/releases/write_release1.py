"""Write `release1/`. Only commit c9ef623 may do so: install it, and run this."""

from pathlib import Path

import safetensors.torch
import surface
import torch
import torch.nn.functional as F
from torch import nn

import dct_encode
from dct_encode import LIF, DCTEncoder
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

FILES = Path(__file__).parent / "release1"


class EveryKind(nn.Module):
    """Converts to every type of layer in format version 1."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Conv2d(3, 4, 3, padding=1), nn.Conv2d(4, 4, 3, padding=1, groups=2)
        self.along, self.last = nn.Conv1d(8, 4, 3, padding=1), nn.Linear(20, 3)

    def forward(self, x):
        x = F.avg_pool2d(self.first(x).relu(), 2)
        x = F.dropout2d((self.second(x) + x).relu(), 0.1, self.training)
        x = torch.cat([F.max_pool2d(x, 2), F.adaptive_max_pool2d(x, 2) + F.adaptive_avg_pool2d(x, 2)], 1)
        x = self.along(x.view(x.size(0), 8, 4)).relu()
        pools = F.avg_pool1d(x, 4), F.max_pool1d(x, 4), F.adaptive_avg_pool1d(x, 1), F.adaptive_max_pool1d(x, 1)
        return self.last(torch.cat([*pools, x.mean(2, keepdim=True)], 1).flatten(1)).log_softmax(1)


def plain(inputs):
    return nn.Sequential(nn.Flatten(), nn.Linear(inputs, 5, bias=False), nn.ReLU(), nn.Linear(5, 3, bias=False))


def write_networks(folder, networks, images):
    """Save each network and its state dict, and return its output by file name."""
    outputs = {}
    for name, net in networks.items():
        dct_encode.save(net, folder / f"{name}.safetensors")
        torch.save(net.state_dict(), folder / f"{name}.state")
        outputs[f"{name}.safetensors"] = net(images)
    return outputs


@torch.no_grad()
def write_pickles(folder, modules, images):
    """Save each module whole and as a state dict, and return its next output."""
    outputs = {}
    for name, module in modules.items():
        module(images), module(images)  # The stepwise ones are saved in the middle of a run.
        torch.save(module, folder / f"{name}.pt")
        torch.save(module.state_dict(), folder / f"{name}.state")
        outputs[f"{name}.pt"] = module(images)
    return outputs


def main():
    torch.manual_seed(0)
    calibration = torch.rand(256, 3, 8, 8) * 2 - 1
    images = calibration[:4].clone()
    expected = {"images": images}
    networks = {
        "kinds": dct_encode.convert(EveryKind().eval(), calibration),
        "paper": dct_encode.convert(plain(432), calibration, recipe="paper"),
        "pca": dct_encode.convert(plain(192), calibration, DCTEncoder(8, block_size=2, basis="pca", on_off=True)),
        "matrix": dct_encode.convert(plain(192), calibration, DCTEncoder(8, basis=torch.eye(4) + 0.1)),
    }
    expected |= write_networks(FILES, networks, images)

    def stepwise(adapter, **options):
        layers = nn.Flatten(), nn.Linear(192, 5), adapter.lif(0.2, delay=True, **options), adapter.Dropout(0.2)
        return nn.Sequential(adapter.DCTEncoder(4), *layers).eval()

    neurons = LIF(0.3, learn_threshold=True, learn_leak=True)
    pickled = {
        "network": networks["kinds"],
        "own": nn.Sequential(DCTEncoder.paper(8), nn.Flatten(2), nn.Linear(432, 3), neurons),
        "snntorch": dct_snn.from_network(networks["paper"]),
        "spikingjelly": dct_sj.from_network(networks["pca"]),
        "snntorch_layers": stepwise(dct_snn, init_hidden=True),
        "spikingjelly_layers": stepwise(dct_sj).append(dct_sj.Accumulator()),
    }
    expected |= write_pickles(FILES, pickled, images)
    others = {
        "report": dct_encode.analysis.energy(networks["paper"], images),
        "surrogates": [dct_snn.triangle(2.0), dct_sj.triangle(2.0)],
        "names": {name: value for name, value in surface.public_names() if not isinstance(value, property)},
    }
    torch.save(others, FILES / "others.pickle")

    expected |= {f"spikegen{steps}": dct_encode.spikegen(images, steps).to(torch.int8) for steps in (3, 8, 16, 25)}
    safetensors.torch.save_file(
        {key: value.contiguous() for key, value in expected.items()}, FILES / "expected.safetensors"
    )
    surface.write(FILES)


if __name__ == "__main__":
    main()
