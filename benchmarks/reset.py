"""What neurons that reset to zero cost on CIFAR-10, before and after fine-tuning."""

from __future__ import annotations

import argparse
import itertools
from pathlib import Path

from torch import nn

import dct_encode
from common import data
from common.training import Run, muon

EPOCHS = 2
TUNING_IMAGES = 10_000


def small_vgg() -> nn.Sequential:
    """Four convolutions with batch norm and average pooling."""
    stages = (
        (nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU(), nn.AvgPool2d(2))
        for inputs, outputs in itertools.pairwise((3, 16, 32, 64, 128))
    )
    return nn.Sequential(*itertools.chain(*stages), nn.Flatten(), nn.Linear(512, 10))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="cifar10", help=data.SOURCES)
    parser.add_argument("--steps", nargs="+", type=int, default=[4, 16])
    args = parser.parse_args()
    train, test = data.load(args.data)
    run = Run(Path("runs/reset"), {})
    tuning = train[:TUNING_IMAGES].batches(32)
    test = test.batches(20)
    with muon(ann := small_vgg()) as optimizers:
        run.fit("ann", ann, train, optimizers, epochs=EPOCHS, batch_size=128, rate=lambda epoch: 1 - epoch / EPOCHS)
    run.log(ann=dct_encode.evaluate(ann, test, progress=False))
    for steps, reset in itertools.product(args.steps, ("subtract", "zero")):
        encoder = dct_encode.DCTEncoder(steps, schedule="progressive")
        net = dct_encode.convert(ann, tuning, encoder, reset=reset, progress=False)
        converted = dct_encode.evaluate(net, test, progress=False)
        dct_encode.finetune(net, tuning, lr=3e-4, schedule="one-cycle", progress=False)
        run.log(steps=steps, reset=reset, converted=converted, tuned=dct_encode.evaluate(net, test, progress=False))


if __name__ == "__main__":
    main()
