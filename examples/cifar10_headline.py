"""CIFAR-10 in 16 steps: train the network in examples/weights, or measure it.

python examples/cifar10_headline.py train
python examples/cifar10_headline.py measure
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from tqdm.auto import tqdm

import dct_encode
from common import data, quantized_vgg
from common.run import Run
from common.splits import Batch, Split, to_signed
from dct_encode import DCTEncoder, SpikingNetwork, analysis
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

SHIPPED = Path(__file__).parent / "weights" / "cifar10.safetensors"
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
    """Train the quantised ANN and convert it. The test images are not used."""
    images, validation = images[:-VALIDATION_IMAGES], images[-VALIDATION_IMAGES:].batches(BATCH_SIZE)
    run = Run(args.out, {"epochs": args.epochs}, args.seed)
    ann = quantized_vgg.train(
        run, images, args.epochs, lambda ann: dct_encode.evaluate(ann, validation, progress=False)
    )
    calibration = to_signed(images.pixels[:CALIBRATION_IMAGES])
    net = dct_encode.convert(ann, calibration, DCTEncoder(STEPS, schedule="progressive"), samples=CALIBRATION_IMAGES)
    dct_encode.save(net, args.out / SHIPPED.name)
    run.log(
        stage="snn",
        validation=dct_encode.evaluate(net, validation),
        energy_ratio=analysis.energy(net, validation[:20]).ratio,
    )
    print(f"Saved {args.out / SHIPPED.name}")


def with_early_exit(net: SpikingNetwork, batches: list[Batch], confidence: float) -> str:
    """The accuracy, and the mean number of steps that a sample ran."""
    results = [(*analysis.early_exit(net, images, confidence), labels) for images, labels in tqdm(batches, leave=False)]
    logits, steps, labels = map(torch.cat, zip(*results, strict=True))
    return f"{(logits.argmax(1) == labels).float().mean():.2%} in {steps.float().mean():.1f} steps on average"


def measure(images: Split, args: argparse.Namespace) -> None:
    """Print the accuracy for each kind of neuron and number of steps, with early exit, and the energy."""
    saved, batches = dct_encode.load(args.weights), images.batches(BATCH_SIZE)
    print(f"{len(images):,} test images")
    for name in args.neurons:
        net = NEURONS[name](dct_encode.load(args.weights))
        print(f"{name}, early exit: {with_early_exit(net, images.batches(100), args.confidence)}", flush=True)
        for steps in args.steps:
            net.encoder = saved.encoder.replace(num_steps=steps)
            print(f"{name}, {steps} steps: {dct_encode.evaluate(net, batches):.2%}", flush=True)
    if args.energy:
        print(analysis.energy(saved, batches))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    training, measuring = commands.add_parser("train"), commands.add_parser("measure")
    for command in (training, measuring):
        command.add_argument("--data", default="cifar10", help=data.SOURCES)
    training.add_argument("--epochs", type=int, default=24)
    training.add_argument("--seed", type=int, default=0)
    training.add_argument("--out", type=Path, default=Path("runs/headline"), help="the same command resumes it")
    measuring.add_argument("--weights", type=Path, default=SHIPPED)
    measuring.add_argument("--neurons", nargs="*", choices=NEURONS, default=list(NEURONS))
    measuring.add_argument("--steps", nargs="*", type=int, default=[4, 8, 16, 32])
    measuring.add_argument("--confidence", type=float, default=0.3, help="for early exit")
    measuring.add_argument("--energy", action=argparse.BooleanOptionalAction, default=True)
    measuring.add_argument("--test-images", type=int)
    args = parser.parse_args()
    train_images, test_images = data.load(args.data)
    if args.command == "train":
        train(train_images, args)
    else:
        measure(test_images.sample(args.test_images), args)


if __name__ == "__main__":
    main()
