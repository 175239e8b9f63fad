"""Which published networks `from_native` takes, how closely it follows them, and how much faster they then run.

Prints the table in docs/performance.md. NeuroBench's networks and the Braille reader need clones of their projects.
"""

from __future__ import annotations

import argparse
import itertools
from pathlib import Path

import torch
from measure import median_ms
from published_networks import Network, braille, neurobench, spikingjelly_models, tutorials
from snntorch import SpikingNeuron
from spikingjelly.activation_based import functional
from torch import Tensor, nn

BATCH = 32


def in_framework(network: Network, module: nn.Module, x: Tensor) -> Tensor:
    """The module's logits, by the loop that its users would write."""
    for each in module.modules():
        if isinstance(each, SpikingNeuron):
            each.reset_mem()
    if hasattr(module, "reset") or "spikingjelly" in network.adapter.__name__:
        functional.reset_net(module)
    if network.takes == "one step":
        outputs = [module(step) for step in network.encoder(x)]
        return torch.stack([each[0] if isinstance(each, tuple) else each for each in outputs]).mean(0)
    output = module(network.encoder(x).contiguous() if network.takes == "time first" else x)
    output = output[network.output or 0] if isinstance(output, tuple) else output
    return output.mean(int(len(output) == len(x))) if output.ndim == 3 else output


@torch.no_grad()
def built(network: Network, x: Tensor) -> nn.Module:
    """An untrained network's batch norms get the statistics of this input, so that its deep layers fire."""
    torch.manual_seed(0)
    module = network.build()
    norms = [each for each in module.modules() if getattr(each, "track_running_stats", False)]
    for norm in norms:
        norm.momentum = 1.0
    if norms:
        in_framework(network, module.train(), x)
    return module.eval()


@torch.no_grad()
def imported(network: Network, module: nn.Module, x: Tensor) -> tuple[nn.Module, int]:
    """The imported network, and for how many of the inputs it gives the module's logits."""
    net = network.adapter.from_native(module, network.encoder, x, output=network.output)
    expected = in_framework(network, module, x)
    if not expected.std(0).any():
        raise RuntimeError(f"{network.name} gives all inputs the same output, which proves nothing.")
    return net, int(torch.isclose(net(x), expected.to(x), rtol=1e-3, atol=1e-4).all(1).sum())


def in_float64(module: nn.Module) -> nn.Module:
    """snnTorch's spikes are float32 whatever the input, so a hook widens them."""

    def widened(_: nn.Module, inputs: object, output: Tensor | tuple[Tensor, ...]) -> object:
        return output.double() if isinstance(output, Tensor) else tuple(each.double() for each in output)

    for layer in module.modules():
        if isinstance(layer, SpikingNeuron):
            layer.register_forward_hook(widened)
    return module.double()


def row(network: Network, rounds: int) -> str:
    torch.manual_seed(0)
    x = network.inputs(BATCH)
    module = built(network, x)
    try:
        net, same = imported(network, module, x)
    except ValueError as error:
        return f"| {network.name} | refused: {error} | | |"
    counts = f"{same}"
    if same < BATCH:  # In float64, a rounding tie is too rare to move a spike.
        counts += f", and {imported(network, in_float64(built(network, x)), x.double())[1]}"
    if not rounds:
        return f"| {network.name} | {counts} | | |"

    def training_step(model: nn.Module, run: object) -> object:
        optimizer = torch.optim.Adam(model.train().parameters(), lr=0)

        def step() -> None:
            optimizer.zero_grad()
            run(x).square().mean().backward()
            optimizer.step()

        return step

    def theirs(x: Tensor) -> Tensor:
        return in_framework(network, module, x)

    with torch.no_grad():
        inference = median_ms({"theirs": lambda: theirs(x), "ours": lambda: net(x)}, rounds)
    try:
        times = median_ms({"theirs": training_step(module, theirs), "ours": training_step(net, net)}, rounds)
        training = f"{times['theirs'] / times['ours']:.1f}"
    except ValueError as error:
        training = f"refused: {error}"
    return f"| {network.name} | {counts} | {inference['theirs'] / inference['ours']:.1f} | {training} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--neurobench", type=Path, help="the folder `examples` of NeuroBench/neurobench")
    parser.add_argument("--nir", type=Path, help="the folder `paper/03_rnn` of neuromorphs/NIR")
    parser.add_argument("--only", default="", help="a part of the networks' names")
    parser.add_argument("--rounds", type=int, default=5, help="of timing; 0 leaves that out")
    arguments = parser.parse_args()
    networks = itertools.chain(
        tutorials(),
        neurobench(arguments.neurobench) if arguments.neurobench else (),
        braille(arguments.nir) if arguments.nir else (),
        spikingjelly_models(),
    )
    print(f"| network | same logits of {BATCH}, and in float64 | inference, times as fast | training, times as fast |")
    print("| --- | --- | --- | --- |")
    for network in networks:
        if arguments.only in network.name:
            print(row(network, arguments.rounds), flush=True)


if __name__ == "__main__":
    main()
