"""CIFAR-10 in 16 steps: train the network in examples/weights, or measure it.

python examples/recipes/cifar10_headline.py train
python examples/recipes/cifar10_headline.py measure
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path

import dct_encode
from common import data
from common.data import Split, to_signed
from common.networks import quantized_vgg
from common.studies.early_exit import accuracy_and_steps
from common.training import Run
from dct_encode import DCTEncoder, SpikingNetwork, analysis
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

SHIPPED = Path(__file__).parents[1] / "weights" / "cifar10.safetensors"
STEPS = 16
VALIDATION_IMAGES = 2000
CALIBRATION_IMAGES = 1024
BATCH_SIZE = 10
NEURONS: dict[str, Callable[[SpikingNetwork], SpikingNetwork]] = {
    "dct_encode": lambda net: net,
    "snntorch": dct_snn.from_network,
    "spikingjelly": dct_sj.from_network,
}


def train(images: Split, args: argparse.Namespace) -> None:
    """Train the quantised ANN and convert it for each number of steps. The test images are not used."""
    validation = images[-VALIDATION_IMAGES:].batches(BATCH_SIZE)
    images = images[:-VALIDATION_IMAGES]
    run = Run(args.out, {"epochs": args.epochs}, args.seed, args.device)
    ann = quantized_vgg.train(
        run, images, args.epochs, lambda ann: dct_encode.evaluate(ann, validation, progress=False)
    )
    calibration = to_signed(images.pixels[:CALIBRATION_IMAGES])
    for steps in args.steps:
        encoder = DCTEncoder(steps, schedule="progressive")
        net = dct_encode.convert(ann, calibration, encoder, samples=CALIBRATION_IMAGES)
        path = args.out / (SHIPPED.name if steps == STEPS else f"cifar10-{steps}.safetensors")
        dct_encode.save(net, path)
        print(f"Saved {path}")
        if steps == STEPS:
            ratio = analysis.energy(net, validation[:20]).ratio
            run.log(stage="snn", validation=dct_encode.evaluate(net, validation), energy_ratio=ratio)


def measure(images: Split, args: argparse.Namespace) -> None:
    """Print each network's accuracy with each kind of neuron; at 16 steps, also early exit and energy."""
    batches = images.batches(BATCH_SIZE)
    print(f"{len(images):,} test images")
    for path in args.weights:
        net = dct_encode.load(path).to(args.device)
        steps = net.encoder.num_steps
        for name in args.neurons:
            twin = NEURONS[name](net)
            print(f"{steps} steps, {name}: {dct_encode.evaluate(twin, batches):.2%}", flush=True)
            if steps == STEPS:
                accuracy, mean_steps = accuracy_and_steps(twin, images, confidence=args.confidence)
                print(f"early exit, {name}: {accuracy:.2%} in {mean_steps:.1f} steps on average", flush=True)
        if steps == STEPS:
            print(analysis.energy(net, batches), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    training = commands.add_parser("train")
    measuring = commands.add_parser("measure")
    for command in (training, measuring):
        command.add_argument("--data", default="cifar10", help=data.SOURCES)
        command.add_argument("--device", default="cpu")
    training.add_argument("--epochs", type=int, default=24)
    training.add_argument("--steps", nargs="+", type=int, default=[STEPS, 4, 8, 32], help="a network for each")
    training.add_argument("--seed", type=int, default=0)
    training.add_argument("--out", type=Path, default=Path("runs/headline"), help="the same command resumes it")
    measuring.add_argument("--weights", type=Path, nargs="+", default=[SHIPPED])
    measuring.add_argument("--neurons", nargs="+", choices=NEURONS, default=["snntorch", "spikingjelly"])
    measuring.add_argument("--confidence", type=float, default=0.4, help="for early exit")
    measuring.add_argument("--test-images", type=int)
    args = parser.parse_args()
    train_images, test_images = data.load(args.data)
    if args.command == "train":
        train(train_images, args)
    else:
        measure(test_images.sample(args.test_images), args)


if __name__ == "__main__":
    main()
