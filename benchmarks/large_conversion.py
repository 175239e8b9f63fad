"""Time and peak memory of converting an ImageNet-sized model. The weights and images are random."""

from __future__ import annotations

import argparse
import resource
import time
import warnings

import torch
import torch.nn.functional as F
import torchvision

import dct_encode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="resnet18", help="one of torchvision's")
    parser.add_argument("--images", type=int, default=640, help="the default call fits 512 and checks on 128")
    args = parser.parse_args()
    torch.manual_seed(0)
    batches = (F.interpolate(torch.randn(16, 3, 28, 28), size=224, mode="bilinear") for _ in range(args.images // 16))
    start = time.monotonic()
    warnings.simplefilter("ignore")  # Untrained weights convert badly.
    dct_encode.convert(torchvision.models.get_model(args.model), batches, recipe="calibrated")
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    minutes = (time.monotonic() - start) / 60
    print(f"{minutes:.1f} minutes, {gigabytes:.2f} GB at the peak, {torch.get_num_threads()} threads")


if __name__ == "__main__":
    main()
