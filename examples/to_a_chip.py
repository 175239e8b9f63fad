"""From a folder of pictures to a compiled C program that names a picture, and to NIR for a neuromorphic chip.

python examples/to_a_chip.py photos photos/cat/1.jpg

The folder has a subfolder for each class. The program is built with `cc`, for this computer.
"""

import argparse
import shutil
import subprocess
from pathlib import Path

import nir
import torch
from PIL import Image, ImageOps

import dct_encode

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("folder", type=Path)
parser.add_argument("picture", type=Path, help="for the program to name")
parser.add_argument("--epochs", type=int, help="by default fit picks its own")
parser.add_argument("--bits", type=int, default=4)
parser.add_argument("--device", default="cpu")
parser.add_argument("--out", type=Path, default=Path("runs/chip"))
args = parser.parse_args()
SIDE = 32

# 1. Train a small network, and round it to integers.
net = dct_encode.fit(args.folder, epochs=args.epochs, image_size=SIDE, device=args.device).cpu()
small = dct_encode.quantize(net, args.folder, args.bits)

# 2. Write eye.h and eye.c. These two files are all that a microcontroller's project needs.
print(dct_encode.export.to_c(small, args.out, name="eye", images=args.folder))

# 3. Build a program around them.
shutil.copy(Path(__file__).with_name("name_a_picture.c"), args.out)
subprocess.run(["cc", "-O2", "name_a_picture.c", "eye.c", "-lm", "-o", "eye"], cwd=args.out, check=True)

# 4. Give it pixels as a camera would: row by row, with red, green and blue for each.
with Image.open(args.picture) as picture:
    pixels = ImageOps.fit(ImageOps.exif_transpose(picture).convert("RGB"), (SIDE, SIDE), Image.Resampling.BILINEAR)
answer = subprocess.run([args.out.resolve() / "eye"], input=pixels.tobytes(), capture_output=True, check=True)
print(f"The program says {answer.stdout.decode().strip()}, and the library {small.classify(pixels)[0]}.")

# 5. NIR and most neuromorphic chips have only neurons that reset to 0. A short fine-tuning adapts the weights to them.
net = dct_encode.export.with_hard_reset(net, args.folder)
dct_encode.finetune(net, args.folder, lr=2e-4, schedule="one-cycle")
graph = dct_encode.export.to_nir(dct_encode.quantize(net, args.folder), torch.zeros(1, 3, SIDE, SIDE))
nir.write(args.out / "net.nir", graph)
