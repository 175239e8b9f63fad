"""Train a network on Fashion-MNIST in each framework's usual style, import it, and compare accuracy and speed.

PYTHONPATH=examples python benchmarks/own_network.py --data fashion-mnist
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import snntorch as snn
import torch
import torch.nn.functional as F
from measure import median_ms
from snntorch import utils
from spikingjelly.activation_based import functional, layer, neuron, surrogate
from torch import Tensor, nn

import dct_encode
import lesson_data
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

ENCODER = dct_encode.DCTEncoder(16, whiten="auto")
BATCH = 32


def in_snntorch() -> tuple[nn.Module, Callable[[Tensor], Tensor]]:
    """The module, and a function from images to its output spikes' rates."""
    module = nn.Sequential(
        *(nn.Conv2d(1, 12, 5), nn.MaxPool2d(2), snn.Leaky(beta=0.5, init_hidden=True)),
        *(nn.Conv2d(12, 64, 5), nn.MaxPool2d(2), snn.Leaky(beta=0.5, init_hidden=True)),
        *(nn.Flatten(), nn.Linear(1024, 10), snn.Leaky(beta=0.5, init_hidden=True, output=True)),
    )

    def run(images: Tensor) -> Tensor:
        utils.reset(module)
        return torch.stack([module(spikes)[0] for spikes in ENCODER(images)]).mean(0)

    return module, run


def in_spikingjelly() -> tuple[nn.Module, Callable[[Tensor], Tensor]]:
    """The same for SpikingJelly, in its faster multi-step mode."""
    node = partial(neuron.IFNode, surrogate_function=surrogate.ATan())
    module = nn.Sequential(
        *(layer.Conv2d(1, 32, 3, padding=1, bias=False), layer.BatchNorm2d(32), node(), layer.MaxPool2d(2)),
        *(layer.Conv2d(32, 32, 3, padding=1, bias=False), layer.BatchNorm2d(32), node(), layer.MaxPool2d(2)),
        *(layer.Flatten(), layer.Linear(1568, 512, bias=False), node(), layer.Linear(512, 10, bias=False), node()),
    )
    functional.set_step_mode(module, "m")

    def run(images: Tensor) -> Tensor:
        functional.reset_net(module)
        return module(ENCODER(images)).mean(0)

    return module, run


def train(module: nn.Module, run: Callable[[Tensor], Tensor], images: Tensor, labels: Tensor) -> None:
    """One pass, towards a spike at every step for the right class and none for the others."""
    optimizer = torch.optim.Adam(module.parameters(), 2e-3)
    for batch in torch.randperm(len(images)).split(BATCH):
        optimizer.zero_grad()
        F.mse_loss(run(images[batch]), F.one_hot(labels[batch], 10).float()).backward()
        optimizer.step()


def main() -> None:
    """Print a row for each way to run each network."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="fashion-mnist", help=lesson_data.SOURCES)
    parser.add_argument("--images", type=int, default=8000, help="to train on")
    parser.add_argument("--out", type=Path, default=Path("runs/own-network"), help="keeps the weights for a rerun")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    (images, labels), (test_images, test_labels) = (split.tensors for split in lesson_data.load(args.data))
    images = images[: args.images] / 255
    test_images = test_images / 255

    for adapter, build in ((dct_snn, in_snntorch), (dct_sj, in_spikingjelly)):
        name = build.__name__.removeprefix("in_")
        torch.manual_seed(0)
        module, run = build()
        if not (weights := args.out / f"{name}.pt").exists():
            train(module, run, images, labels)
            torch.save(module.state_dict(), weights)
        module.load_state_dict(torch.load(weights))
        net = adapter.from_native(module.eval(), ENCODER, images)
        ways = {name: run, "imported": net, "8 bits": dct_encode.quantize(net, images)}
        with torch.no_grad():
            times = median_ms({way: partial(call, test_images[:BATCH]) for way, call in ways.items()}, rounds=15)
            for way, call in ways.items():
                answers = torch.cat([call(batch).argmax(1) for batch in test_images.split(BATCH)])
                accuracy = (answers == test_labels).float().mean()
                print(f"{way:12} {accuracy:.2%} {times[way]:6.1f} ms {times[name] / times[way]:4.1f}x", flush=True)


if __name__ == "__main__":
    main()
