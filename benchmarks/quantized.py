"""What integers cost in accuracy on all test images, without fine-tuning.

PYTHONPATH=examples/recipes python benchmarks/quantized.py cifar10 --bits 8 4 3
"""

from __future__ import annotations

import argparse

import dct_encode
from common import data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("network", help="the name of a pretrained one, or a saved file")
    parser.add_argument("--data", help=data.SOURCES)
    parser.add_argument("--bits", type=int, nargs="+", default=[8, 4])
    args = parser.parse_args()
    is_file = args.network.endswith(".safetensors")
    net = dct_encode.load(args.network) if is_file else dct_encode.models.pretrained(args.network)
    train, test = data.load(args.data or args.network)
    for bits in args.bits:
        small = dct_encode.quantize(net, data.to_signed(train.pixels[:512]), bits, progress=False)
        accuracy = dct_encode.evaluate(small, test.batches(100), progress=False)
        widest = max(dct_encode.analysis.membrane_bits(small).values())
        print(f"{bits} bits: {accuracy:.2%}, with membranes of at most {widest} bits", flush=True)


if __name__ == "__main__":
    main()
