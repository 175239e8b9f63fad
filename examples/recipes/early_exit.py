"""How much accuracy does a pretrained network keep when sure images stop early?

python examples/recipes/early_exit.py cifar10 --margins 1 2.5 4
"""

from __future__ import annotations

import argparse

import dct_encode
from common import data
from common.data.class_names import CLASS_NAMES
from common.networks.pretrained import VALIDATION_IMAGES
from common.studies.early_exit import accuracy_and_steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=CLASS_NAMES)
    parser.add_argument("--data", help=f"a local copy of it: {data.SOURCES}")
    parser.add_argument("--margins", type=float, nargs="*", default=[2.5])
    parser.add_argument("--confidences", type=float, nargs="*", default=[], help="try the other rule too")
    parser.add_argument("--validate", action="store_true", help="on the images it did not train on, to pick a value")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    train, test = data.load(args.data or args.name)
    images = train.hold_out(VALIDATION_IMAGES)[1] if args.validate else test

    net = dct_encode.models.pretrained(args.name).to(args.device)
    for rule, values in {"margin": args.margins, "confidence": args.confidences}.items():
        for value in values:
            accuracy, steps = accuracy_and_steps(net, images, **{rule: value})
            print(f"{rule} {value:g}: {accuracy:.2%} in {steps:.2f} steps on average", flush=True)


if __name__ == "__main__":
    main()
