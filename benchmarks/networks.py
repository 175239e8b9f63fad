"""Whole networks: inference, training, and the event-driven path beside the dense one."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import peers
import torch
import trained
import workloads
from matplotlib import pyplot as plt
from measure import Work, median_ms, peak_mb
from rows import Row, at_least, at_most
from torch import nn

import dct_encode
from dct_encode.layers.pooling import AvgPool2d
from dct_encode.network.graph import INPUT, Node
from dct_encode.network.module import nodes_of
from dct_encode.network.running import run_chunk
from dct_encode.training.optimizers import CPU_HAS_BFLOAT16

EAGER = ("SpikingJelly, multi-step", "SpikingJelly, single-step")
COMPILED = tuple(f"{kind}, compiled" for kind in EAGER)
DENSITIES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1)


def inference(source: str | None) -> Iterator[Row]:
    """The 16-step network and a paper VGG beside SpikingJelly's fastest settings, with and without the compiler."""
    shipped = dct_encode.load(trained.SHIPPED)
    images, _ = trained.photographs(source, 16)
    vgg, test = trained.paper_vgg(source)
    accuracy = dct_encode.evaluate(vgg, test[:500].batches(25), progress=False)
    for work, net, batch, target, kinds in (
        ("16-step network, batch 16", shipped, images, 8, EAGER + COMPILED),
        ("16-step network, batch 1", shipped, images[:1], 6, EAGER + COMPILED),
        # Unrolling 48 steps takes the compiler many minutes.
        (
            f"paper's VGG5 at {accuracy:.0%}, 48 steps, batch 16",
            vgg,
            test[:16].batches(16)[0][0],
            8,
            EAGER + COMPILED[1:],
        ),
    ):
        torch.compiler.reset()
        contenders: dict[str, Work] = {
            kind: partial(workloads.contender(kind, net)[1], batch) for kind in ("ours", *kinds)
        }
        if net is shipped:
            contenders["ANN"] = partial(peers.as_ann(net), batch.contiguous(memory_format=torch.channels_last))
        with torch.no_grad():
            times = median_ms(contenders, rounds=9, calls=8 if len(batch) == 1 else 3 if net is shipped else 1)
        yield from _beside_spikingjelly(f"inference, {work}", times, target)
        if net is shipped and len(batch) > 1:
            yield at_most(f"inference, {work}", times["ours"], "one ANN pass", times["ANN"], 4)


def training(source: str | None) -> Iterator[Row]:
    """A training step of the 16-step network, and its memory."""
    torch.compiler.reset()
    kinds = ("ours", *["ours, bfloat16"] * CPU_HAS_BFLOAT16, "snnTorch", *EAGER, *COMPILED)
    times = median_ms({kind: workloads.training_step(kind, source, 16) for kind in kinds}, rounds=9)
    work = "training step, 16-step network, batch 16"
    yield from _beside_spikingjelly(work, times, 3.5)
    yield at_least(work, times["ours"], "snnTorch", times["snnTorch"], None)
    if CPU_HAS_BFLOAT16:
        yield at_least("the same under autocast", times["ours, bfloat16"], "float32", times["ours"], None)
    peer = min(EAGER, key=times.__getitem__)
    ours, theirs = (peak_mb(workloads.training_step, (kind, source, 1), (kind, source, 16)) for kind in ("ours", peer))
    yield at_most("its peak memory", ours, peer, theirs, 0.5, "MB")


def paths(source: str | None) -> Iterator[Row]:
    """What choosing events gains on a trained network, and costs on one that fires densely."""
    images, _ = trained.photographs(source, 16)
    layers = (each for width in (3, 64, 64) for each in (nn.Conv2d(width, 64, 3, padding=1), dct_encode.LIF(0.1)))
    busy = _chain(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10), steps=4)
    for layer in busy.layers[:6:2]:
        nn.init.constant_(layer.bias, 0.3)
    for name, net in (
        ("16-step network", dct_encode.load(trained.SHIPPED)),
        ("untrained network that fires densely", busy),
    ):
        for work, run in (
            ("inference", torch.no_grad()(net.forward)),
            ("forward and backward", lambda x, net=net: net(x).sum().backward()),
        ):
            times = median_ms({"ours": partial(run, images), "dense": workloads.path(False)(partial(run, images))}, 11)
            yield at_least(f"{work}, {name}", times["ours"], "our dense path", times["dense"], 0.95)


@torch.no_grad()
def density(picture: Path) -> Iterator[Row]:
    """Time against the share of inputs that spike, for one convolution and its neurons."""
    net = _chain(nn.Conv2d(64, 96, 3, padding=1), dct_encode.LIF(), AvgPool2d(2), steps=16)
    curves = []
    for share in DENSITIES:
        spikes = (torch.rand(16, 8, 16, 16, 64) < share).float().movedim(-1, 2)
        run = partial(run_chunk, nodes_of(net), spikes, {})
        curves.append(
            median_ms({"chosen": run, "events": workloads.path(True)(run), "dense": workloads.path(False)(run)}, 9)
        )
        if share in (0.05, 1):
            yield at_least(
                f"one layer, {share:.0%} of inputs spike",
                curves[-1]["chosen"],
                "our dense path",
                curves[-1]["dense"],
                None,
            )
    figure, axis = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
    for name, style in (("dense", "--"), ("events", ":"), ("chosen", ".-")):
        axis.plot([100 * share for share in DENSITIES], [times[name] for times in curves], style, label=name)
    axis.set(
        xlabel="inputs that spike (%)", ylabel="time (ms)", ylim=0, title="3x3, 64 to 96 channels, with its neurons"
    )
    axis.grid(alpha=0.3)
    axis.legend()
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=90)


def _beside_spikingjelly(work: str, times: dict[str, float], target: float) -> Iterator[Row]:
    for kinds in (EAGER, COMPILED):
        fastest = min((kind for kind in kinds if kind in times), key=times.__getitem__)
        yield at_least(work, times["ours"], fastest, times[fastest], target)


def _chain(*layers: nn.Module, steps: int) -> dct_encode.SpikingNetwork:
    nodes = [Node(str(index), layer, (str(index - 1) if index else INPUT,)) for index, layer in enumerate(layers)]
    return dct_encode.SpikingNetwork(dct_encode.DCTEncoder(steps, schedule="cyclic"), nodes, image_ndim=4)
