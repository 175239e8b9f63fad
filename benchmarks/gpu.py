"""Check this library on an accelerator against the CPU, and time it beside SpikingJelly and snnTorch.

make gpu
"""

from __future__ import annotations

import argparse
import copy
import signal
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import gpu_checks
import peers
import snntorch as snn
import snntorch.spikegen
import torch
import torch.nn.functional as F
from measure import Work, median_ms
from spikingjelly.activation_based import functional
from torch import Tensor, nn

import dct_encode
from dct_encode import LIF
from dct_encode.backends.triton import launching

SHIPPED = Path(__file__).parent.parent / "examples" / "weights" / "cifar10.safetensors"
COLUMNS = ("ours", "SpikingJelly", "snnTorch")
SHARE_OF_ONE = 0.25  # Of the time, so that a call that hangs leaves some for the others.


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

    labels = torch.randint(10, (len(images),)).to(device)

    def backward(forward: peers.Forward | nn.Module) -> None:
        F.cross_entropy(forward(images), labels).backward()

    networks = {"pretrained": dct_encode.models.pretrained("cifar10"), "16-step": dct_encode.load(SHIPPED)}
    for name, net in networks.items():
        forwards = {
            "ours": copy.deepcopy(net.to(device)),
            "SpikingJelly": peers.in_spikingjelly(net, "m", compiled=False)[1],
            "snnTorch": peers.in_snntorch(net)[1],
        }
        title = f"{name} network, batch {len(images)}"
        yield f"{title}, inference", {name: torch.no_grad()(partial(each, images)) for name, each in forwards.items()}
        yield f"{title}, forward and backward", {name: partial(backward, each) for name, each in forwards.items()}


def timed(work: Work, device: torch.device, rounds: int) -> str:
    """The median time, and the peak memory where the device reports it."""
    module = torch.get_device_module(device)

    def finished() -> None:
        work()
        module.synchronize()

    milliseconds = f"{median_ms({'': finished}, rounds)['']:.3g} ms"
    if not hasattr(module, "reset_peak_memory_stats"):
        return milliseconds
    module.reset_peak_memory_stats()
    before = module.memory_allocated()
    finished()
    return f"{milliseconds}, {(module.max_memory_allocated() - before) / 1e6:.0f} MB"


def attempt(work: Callable[[], str], deadline: float, seconds: float) -> str:
    """A cell of a table. Neither an error nor a slow call stops the others."""

    def interrupt(*_: object) -> None:
        raise TimeoutError("out of time")

    if (left := min(seconds, deadline - time.monotonic())) <= 0:
        return "FAILED: out of time"
    signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, left)
    try:
        return work()
    except Exception as error:
        return f"FAILED: {error!r:.160}".replace("|", "/")
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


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
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seconds", type=float, default=220, help="in all")
    parser.add_argument("--out", type=Path, default=Path("runs/gpu.md"))
    args = parser.parse_args()
    if not (args.device or torch.accelerator.is_available()):
        print("torch finds no GPU or other accelerator here, so nothing was checked or timed.")
        return
    device = torch.device(args.device or torch.accelerator.current_accelerator())
    cell = partial(attempt, deadline=time.monotonic() + args.seconds, seconds=SHARE_OF_ONE * args.seconds)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    lines = []

    def report(line: str) -> None:
        print(line, flush=True)
        lines.append(line)
        args.out.write_text("\n".join(lines) + "\n", encoding="utf-8")

    card = getattr(torch.get_device_module(device), "get_device_name", str)(device)
    report(f"{card}; {', '.join(map(installed, ('dct_encode', 'torch', 'triton', 'spikingjelly', 'snntorch')))}")
    torch.manual_seed(0)
    images = F.interpolate(torch.rand(args.batch_size, 3, 8, 8), size=32, mode="bilinear") * 2 - 1
    report("\n| check | result |\n| --- | --- |")
    for name, check in gpu_checks.CHECKS.items():
        report(f"| {name} | {cell(partial(check, images, device))} |")
    has_failed = any("FAILED" in line for line in lines)
    report(f"\nTriton kernels in use: {', '.join(launching.in_use()) or 'none'}")

    def timings() -> str:
        for title, contenders in workloads(images.to(device)):
            works = [contenders.get(name) for name in COLUMNS]
            cells = [cell(partial(timed, work, device, args.rounds)) if work else "" for work in works]
            report(f"| {title} | {' | '.join(cells)} |")
        return f"The tables are in {args.out}."

    report(f"\n| median of {args.rounds} calls, and peak memory | {' | '.join(COLUMNS)} |\n| --- | --- | --- | --- |")
    print(cell(timings))
    if has_failed:
        sys.exit("A check failed. Please report this table.")


if __name__ == "__main__":
    main()
