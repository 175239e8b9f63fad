"""Convert a published CIFAR-10 ResNet with the default call and no labels, and score it on the test images."""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path

import dct_encode
from common import data
from common.networks import resnet

ENERGY_IMAGES = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", type=Path, help="an .npz file with the state dict of one of He et al.'s networks")
    parser.add_argument("--data", default="cifar10", help=data.SOURCES)
    parser.add_argument("--steps", nargs="+", type=int, default=[16, 8])
    parser.add_argument("--signed", action=argparse.BooleanOptionalAction)
    parser.add_argument("--test-images", type=int)
    args = parser.parse_args()
    train, test = data.load(args.data)
    ann = resnet.load(args.weights)
    batches = test[: args.test_images].batches(4, resnet.normalize)
    print(json.dumps({"ann": dct_encode.evaluate(ann, batches, progress=False)}), flush=True)
    calibration = resnet.normalize(train.pixels[:1000])
    for steps in args.steps:
        start = time.monotonic()
        encoder = dct_encode.DCTEncoder(steps, schedule="progressive")
        net = dct_encode.convert(ann, calibration, encoder, signed=args.signed, progress=False)
        row = {"steps": steps, "seconds": round(time.monotonic() - start)}
        row["accuracy"] = dct_encode.evaluate(net, batches, progress=False)
        row["energy_ratio"] = dct_encode.analysis.energy(
            net, calibration[:ENERGY_IMAGES].split(4), progress=False
        ).ratio
        print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
