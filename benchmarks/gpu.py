"""Check this library against its reference on an accelerator, and time it beside SpikingJelly and snnTorch.

make gpu
"""

from __future__ import annotations

import argparse
import copy
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import peers
import snntorch as snn
import snntorch.spikegen
import torch
import torch.nn.functional as F
from measure import Work, median_ms
from spikingjelly.activation_based import functional
from torch import Tensor, nn

import dct_encode
from dct_encode import LIF, DCTEncoder
from dct_encode.backends.triton import launching
from dct_encode.neuron.base import Neuron
from dct_encode.neuron.phase import PhaseNeuron
from dct_encode.neuron.signed import SignedIF

SHIPPED = Path(__file__).parent.parent / "examples" / "weights" / "cifar10.safetensors"
MAX_TIES = 1e-3  # The share of spikes that may differ from the CPU's, where matrix products round otherwise.
Check = tuple[str, str, bool]


def neuron_checks(device: torch.device) -> Iterator[Check]:
    """Each kind of neuron against its step function on the same device."""
    thresholds = torch.rand(6) + 0.5
    layers: dict[str, Neuron] = {
        "LIF": LIF(thresholds, learn_threshold=True, learn_leak=True),
        "LIF, delayed and reset to zero": LIF(delay=True, reset="zero"),
        "signed IF": SignedIF(thresholds),
        "phase-coded": PhaseNeuron(thresholds[:, None, None], torch.zeros(()), 1, 6),
    }
    for name, layer in layers.items():
        layer.to(device)
        for dtype in (torch.float32, torch.float16):
            x = torch.randn(9, 3, 11, 13, 6).movedim(-1, 2).to(device, dtype).requires_grad_()
            results = []
            for fused in (True, False):
                layer.fused = fused
                spikes = layer(x)
                gradient = torch.autograd.grad(spikes, x, x.detach().flip(0))[0] if spikes.requires_grad else 0 * x
                results.append((spikes.detach().cpu(), gradient.detach().cpu().float()))
            (spikes, gradient), (expected, expected_gradient) = results
            wrong = int((spikes != expected).sum())
            error = float((gradient - expected_gradient).norm() / expected_gradient.norm().clamp(min=1e-12))
            yield f"{name}, {dtype}", f"{wrong} spikes differ; gradient off by {error:.1e}", not wrong and error < 2e-3


@torch.no_grad()
def network_checks(device: torch.device, images: Tensor) -> Iterator[Check]:
    """Encoders and a network against the CPU."""
    for encoder in (DCTEncoder(16), DCTEncoder(4, whiten="auto"), DCTEncoder.paper()):
        share = float((encoder(images.to(device)).cpu() != encoder(images)).float().mean())
        yield repr(encoder), f"{share:.1e} of the spikes differ", share < MAX_TIES
    net = dct_encode.models.pretrained("cifar10")
    expected = net(images)
    found = net.to(device)(images.to(device)).cpu()
    error = float(((found - expected).norm(dim=1) / expected.norm(dim=1)).median())
    yield 'pretrained("cifar10")', f"logits off by {error:.1e}", error < 0.2  # TF32 moves some spikes.


def neuron_work(currents: Tensor) -> dict[str, Work]:
    """Forward and backward."""
    leaky = snn.Leaky(0.9, init_hidden=True).to(currents.device)
    node = peers.jelly_node(0.9, "m")

    def in_snntorch(x: Tensor) -> Tensor:
        leaky.reset_mem()
        return torch.stack([leaky(step) for step in x])

    def in_spikingjelly(x: Tensor) -> Tensor:
        functional.reset_net(node)
        return node(x)

    def both_ways(layer: Callable[[Tensor], Tensor]) -> object:
        return torch.autograd.grad(layer(currents), currents, currents.detach())

    layers = {"ours": LIF(leak=0.9).to(currents.device), "SpikingJelly": in_spikingjelly, "snnTorch": in_snntorch}
    return {name: partial(both_ways, layer) for name, layer in layers.items()}


def workloads(images: Tensor) -> Iterator[tuple[str, dict[str, Work]]]:
    """Each contender's call, for each row of the table."""
    device = images.device
    for steps in (4, 16):
        currents = torch.rand(steps, len(images), 64, 32, 32).to(device).requires_grad_()
        yield f"LIF forward and backward, {list(currents.shape)}", neuron_work(currents)
        ours = partial(dct_encode.spikegen, images, steps, whiten="auto")
        yield f"encoding, {steps} steps", {"ours": ours, "snnTorch": partial(snntorch.spikegen.rate, images, steps)}

    net = dct_encode.load(SHIPPED).to(device)
    labels = torch.randint(10, (len(images),)).to(device)
    forwards = {
        "ours": copy.deepcopy(net),
        "SpikingJelly": peers.in_spikingjelly(net, "m", compiled=False)[1],
        "snnTorch": peers.in_snntorch(net)[1],
    }

    def backward(forward: peers.Forward | nn.Module) -> None:
        F.cross_entropy(forward(images), labels).backward()

    title = f"16-step network, batch {len(images)}"
    yield f"{title}, inference", {name: torch.no_grad()(partial(each, images)) for name, each in forwards.items()}
    yield f"{title}, forward and backward", {name: partial(backward, each) for name, each in forwards.items()}


def timed(work: Work, device: torch.device, rounds: int) -> str:
    """A cell of the table."""

    def finished() -> None:
        work()
        torch.get_device_module(device).synchronize()

    try:
        return f"{median_ms({'': finished}, rounds)['']:.3g} ms"
    except RuntimeError as error:  # SpikingJelly 2.0 refuses some devices.
        return f"fails: {str(error).splitlines()[0]:.60}"


def installed(package: str) -> str:
    """Its name and version."""
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", help="by default the accelerator that torch finds")
    parser.add_argument("--batch-size", type=int, default=32)
    parser.add_argument("--rounds", type=int, default=30)
    args = parser.parse_args()
    if not (args.device or torch.accelerator.is_available()):
        print("torch finds no GPU or other accelerator here, so nothing was checked or timed.")
        return
    device = torch.device(args.device or torch.accelerator.current_accelerator())
    card = getattr(torch.get_device_module(device), "get_device_name", str)(device)
    print(f"{card}; {', '.join(map(installed, ('dct_encode', 'torch', 'triton', 'spikingjelly', 'snntorch')))}")

    torch.manual_seed(0)
    images = F.interpolate(torch.rand(args.batch_size, 3, 8, 8), size=32, mode="bilinear") * 2 - 1
    checks = [*neuron_checks(device), *network_checks(device, images)]
    print(f"Triton kernels in use: {', '.join(launching.in_use()) or 'none'}\n")
    print("| check | found | verdict |\n| --- | --- | --- |")
    for name, found, is_right in checks:
        print(f"| {name} | {found} | {'right' if is_right else 'WRONG'} |")

    columns = ("ours", "SpikingJelly", "snnTorch")
    print(f"\n| median of {args.rounds} calls | {' | '.join(columns)} |\n| --- | --- | --- | --- |")
    for title, contenders in workloads(images.to(device)):
        cells = (timed(contenders[name], device, args.rounds) if name in contenders else "" for name in columns)
        print(f"| {title} | {' | '.join(cells)} |", flush=True)
    if not all(is_right for _, _, is_right in checks):
        sys.exit("A check failed. Please report this table.")


if __name__ == "__main__":
    main()
