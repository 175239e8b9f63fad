"""Speed and memory beside snnTorch and SpikingJelly. Run it on an idle machine."""

from __future__ import annotations

import argparse
import platform
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path

import integers
import networks
import sklearn.datasets
import snntorch.spikegen
import torch
import workloads
from measure import median_ms, peak_mb
from rows import Row, at_least, at_most
from spikingjelly.activation_based.encoding import PoissonEncoder

import dct_encode

FRAMEWORKS = ("snnTorch", "SpikingJelly")


def encoders() -> Iterator[Row]:
    images = torch.rand(64, 3, 32, 32)
    poisson = PoissonEncoder()
    times = median_ms(
        {
            "ours": lambda: dct_encode.spikegen(images, 48),
            "rate": lambda: snntorch.spikegen.rate(images, 48),
            "poisson": lambda: poisson(images.expand(48, *images.shape)),
            "fill": lambda: torch.ones(48, *images.shape),
        },
        rounds=15,
        calls=3,
    )
    work = "`spikegen`, [64,3,32,32], 48 steps"
    yield at_least(work, times["ours"], "`spikegen.rate`", times["rate"], 10)
    yield at_least(work, times["ours"], "`PoissonEncoder`", times["poisson"], 4)
    yield at_most(work, times["ours"], "fill", times["fill"], 1.5)

    for steps, target in ((4, 2), (48, 10)):
        contenders = {"ours": partial(dct_encode.spikegen, whiten="auto"), "rate": snntorch.spikegen.rate}
        times = median_ms({name: partial(encode, images, steps) for name, encode in contenders.items()}, 15, 3)
        yield at_least(f"the same whitened, {steps} steps", times["ours"], "`spikegen.rate`", times["rate"], target)
    small, large = (torch.rand(1, 3, side, side) for side in (512, 2048))
    times = median_ms({"small": lambda: contenders["ours"](small, 4), "large": lambda: contenders["ours"](large, 4)}, 3)
    yield at_most("whitened, one 2048x2048 picture", times["large"], "512x512", times["small"], 32)

    signed = images * 2 - 1
    per_batch = dct_encode.DCTEncoder.paper()
    calibrated = dct_encode.DCTEncoder.paper().calibrate(signed)
    times = median_ms(
        {
            "calibrated": lambda: calibrated(signed),
            "per batch": lambda: per_batch(signed),
            "fill": lambda: torch.ones(48, 64, 3, 60, 60),
        },
        rounds=15,
    )
    yield at_most("`paper()`, calibrated", times["calibrated"], "fill", times["fill"], 1.5)
    yield at_most("`paper()`, per-batch percentiles", times["per batch"], "fill", times["fill"], 3)

    digit = torch.rand(1, 28, 28)
    times = median_ms(
        {"ours": lambda: dct_encode.spikegen(digit, 16), "rate": lambda: snntorch.spikegen.rate(digit, 16)}, 15, 200
    )
    yield at_least("`spikegen`, one 28x28 image, 16 steps", times["ours"], "`spikegen.rate`", times["rate"], 1)


def neurons() -> Iterator[Row]:
    times = median_ms({kind: workloads.neurons(kind, 48, 16, 1024) for kind in ("ours", *FRAMEWORKS)}, rounds=7)
    work = "`LIF` forward and backward, [48,16,64,32,32]"
    yield at_least(work, times["ours"], "`snn.Leaky` loop", times["snnTorch"], 6)
    yield at_least(work, times["ours"], "multi-step `LIFNode`", times["SpikingJelly"], 3)

    currents = torch.rand(4, 1, 256)
    layers = {"ours": dct_encode.LIF(), "plain": dct_encode.LIF(fused=False)}
    times = median_ms({name: partial(layer, currents) for name, layer in layers.items()}, 15, 200)
    yield at_least("`LIF` forward, [4,1,256]", times["ours"], "`fused=False`", times["plain"], None)


def scaling() -> Iterator[Row]:
    # Both sizes are above 32 MiB, so that they are allocated and written in the same way.
    for title, build, fixed, tiny, base in (
        ("`spikegen`", workloads.spikegen, (), (1, 32, 1), {"batch": 64, "pixels": 1024, "steps": 48}),
        ("`LIF`", workloads.neurons, ("ours",), (1, 1, 32), {"steps": 16, "batch": 10, "pixels": 1024}),
    ):
        small = (*fixed, *base.values())
        small_mb = peak_mb(build, (*fixed, *tiny), small)
        for grown in base:
            large = (*fixed, *(size * (10 if name == grown else 1) for name, size in base.items()))
            small_ms, large_ms = (median_ms({"": build(*case)}, rounds=9)[""] for case in (small, large))
            yield at_most(f"{title}, ten times the {grown}", large_ms, "base size", small_ms, 12)
            yield at_most("its peak memory", peak_mb(build, (*fixed, *tiny), large), "base size", small_mb, 12, "MB")


FIRST_CALL = """
import time, torch
start = time.process_time()
import dct_encode
{}
print(time.process_time() - start, start)
"""


def first_call() -> Iterator[Row]:
    """Processor time after `import torch`, in a new process."""
    photo = Path(sklearn.datasets.__file__).parent / "images" / "china.jpg"
    for work, code in (
        ("first `classify` of a JPEG", f'dct_encode.models.pretrained("cifar10").classify({str(photo)!r})'),
        ("first `spikegen`, [64,3,32,32], 48 steps", "dct_encode.spikegen(torch.rand(64, 3, 32, 32), 48)"),
    ):
        ours, torchs = map(float, subprocess.check_output([sys.executable, "-c", FIRST_CALL.format(code)]).split())
        yield at_most(work, ours, "`import torch`", torchs, 0.3, "s")


SECTIONS = {
    "encoders": lambda args: encoders(),
    "neurons": lambda args: neurons(),
    "inference": lambda args: networks.inference(args.data),
    "integers": lambda args: integers.small_networks(args.data, not args.no_compile),
    "resnet18": lambda args: integers.resnet18(args.imagenet),
    "training": lambda args: networks.training(args.data),
    "paths": lambda args: networks.paths(args.data),
    "density": lambda args: networks.density(args.picture),
    "scaling": lambda args: scaling(),
    "first_call": lambda args: first_call(),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--data", help="CIFAR-10, in any form that the examples read; by default bundled pictures")
    parser.add_argument("--imagenet", type=Path, help="a folder as phase.py takes it, for the rows on ResNet-18")
    parser.add_argument("--no-compile", action="store_true", help="leave compiled SpikingJelly out of `integers`")
    parser.add_argument("--picture", type=Path, default=Path("runs/density.png"))
    args = parser.parse_args()
    torch.manual_seed(0)
    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "snntorch", "spikingjelly"))
    print(f"{platform.machine()}, {torch.get_num_threads()} threads; {packages}\n")
    print("| work | ours | compared with | ratio | target |\n| --- | --- | --- | --- | --- |")
    for name in args.only:
        for row in SECTIONS[name](args):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
