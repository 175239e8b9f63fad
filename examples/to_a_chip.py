"""A pretrained network on its way to a chip: a hard reset, 8-bit weights, and a NIR graph.

python examples/to_a_chip.py --data cifar10
"""

from __future__ import annotations

import argparse
from pathlib import Path

import nir
import torch

import dct_encode
from common import data
from common.networks.pretrained import VALIDATION_IMAGES

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--data", default="cifar10", help=data.SOURCES)
parser.add_argument("--images", type=int, default=6400, help="to fine-tune on")
parser.add_argument("--lr", type=float, default=2e-4)
parser.add_argument("--bits", type=int, default=8)
parser.add_argument("--validate", action="store_true", help="score held-out training images, to choose settings")
parser.add_argument("--device", default="cpu")
parser.add_argument("--out", type=Path, default=Path("runs/chip"))
args = parser.parse_args()
torch.manual_seed(0)
train, test = data.load(args.data)
train, validation = train.hold_out(VALIDATION_IMAGES)
batches = train.sample(args.images).batches(32)
scored = (validation if args.validate else test).batches(100)
images = data.to_signed(train.sample(512).pixels)

# 1. NIR and most chips have only neurons that start at 0 and reset to 0.
net = dct_encode.export.with_hard_reset(dct_encode.models.pretrained("cifar10").to(args.device), images)
print(f"with a hard reset: {dct_encode.evaluate(net, scored):.2%}")

# 2. A short fine-tuning adapts the weights to them.
dct_encode.finetune(net, batches, lr=args.lr, schedule="one-cycle", loss=torch.nn.CrossEntropyLoss(label_smoothing=0.1))
print(f"fine-tuned: {dct_encode.evaluate(net, scored):.2%}")

# 3. Whole numbers, and what a hardware designer needs to know of them.
small = dct_encode.quantize(net, images, args.bits)
print(f"at {args.bits} bits: {dct_encode.evaluate(small, scored):.2%}")
print("bits of each layer's membranes:", dct_encode.analysis.membrane_bits(small))

# 4. One graph for snnTorch and Norse, and one for Sinabs.
args.out.mkdir(parents=True, exist_ok=True)
dct_encode.save(small, args.out / "net.safetensors")
nir.write(args.out / "net.nir", dct_encode.export.to_nir(small, images))
nir.write(args.out / "sinabs.nir", dct_encode.export.to_nir(small, images, for_sinabs=True))
